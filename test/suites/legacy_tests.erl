%% Exports of the Hex package, made with its versions 1.0.1 and 0.3.1 on OTP 25.
-module(legacy_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [fixture/1, finds_all/2]).

key(I) when I rem 3 =:= 0 -> I;
key(I) when I rem 3 =:= 1 -> <<"key-", (integer_to_binary(I))/binary>>;
key(I) -> {10, I div 256, I rem 256}.

keys(Numbers) ->
    lists:map(fun key/1, Numbers).

read(File) ->
    {ok, Export} = file:read_file(fixture("legacy/" ++ File)),
    Export.

exports_test_() ->
    {ok, Manifest} = file:consult(fixture("legacy/manifest.terms")),
    [{File, fun() -> check(Entry) end} || #{file := File} = Entry <- Manifest].

check(#{file := File, version := Version, capacity := Capacity, offered := Offered, refused := Refused} = Entry) ->
    Hashing = [{hash_function, fun(T) -> erlang:crc32(term_to_binary(T)) end} || map_get(custom_hash, Entry)],
    Options = Hashing ++ map_get(options, Entry),
    Keys = keys(lists:seq(1, Offered) -- Refused),
    Check = fun(F) ->
        ?assertEqual(map_get(size, Entry), cuckoo_filter:size(F)),
        ?assert(finds_all(F, Keys)),
        Found = [true || true <- cuckoo_filter:contains_many(F, keys(lists:seq(100001, 120000)))],
        ?assertEqual(map_get(false_positives, Entry), length(Found))
    end,
    ?assertEqual({error, legacy_export}, cuckoo_filter:import(cuckoo_filter:new(Capacity, Options), read(File))),

    Imported = cuckoo_filter:new(Capacity, [{legacy, Version} | Options]),
    ?assertEqual(ok, cuckoo_filter:import(Imported, read(File))),
    Check(Imported),
    {ok, Reopened} = cuckoo_filter:from_binary(cuckoo_filter:export(Imported), Hashing),
    Check(Reopened),

    {Gone, Kept} = lists:split(300, Keys),
    New = keys(lists:seq(5001, 5300)),
    ?assertEqual([ok], lists:usort(cuckoo_filter:delete_many(Reopened, Gone))),
    ?assertEqual(ok, cuckoo_filter:add_many(Reopened, New)),
    ?assert(finds_all(Reopened, Kept ++ New)).

an_export_of_another_shape_is_refused_test() ->
    F = cuckoo_filter:new(2000, [{legacy, '1.0'}]),
    ?assertEqual({error, invalid_data_size}, cuckoo_filter:import(F, read("v1-default.bin"))),
    ?assertEqual({error, not_a_snapshot}, cuckoo_filter:from_binary(read("v1-default.bin"))).

a_map_hashes_alike_whichever_of_its_atoms_was_made_first_test_() ->
    Hash = fun(Names) ->
        test_support:in_vm("", fun() ->
            Map = maps:from_keys([list_to_atom("fresh_" ++ Name) || Name <- Names], 1),
            cuckoo_filter:hash(cuckoo_filter:new(1000, [{legacy, '0.3'}]), Map)
        end)
    end,
    {timeout, 60, ?_assertEqual(Hash(["a", "b"]), Hash(["b", "a"]))}.

%% Shapes that no real export covers, written here from the format's description.
other_shapes_test_() ->
    Crc = fun erlang:crc32/1,
    Xxh3 = fun(T) -> cuckoo_filter_nif:xxh3(bytes(T), true, false) end,
    [
        fun() ->
            Keys = keys(lists:seq(1, 40)),
            F = cuckoo_filter:new(64 * Slots, [
                {legacy, Version}, {fingerprint_size, Bits}, {bucket_size, Slots} | Options
            ]),
            ?assertEqual(ok, cuckoo_filter:import(F, in_other_buckets(Keys, Version, Bits, Slots, Hash))),
            ?assertEqual([ok], lists:usort(cuckoo_filter:delete_many(F, Keys)))
        end
     || {Version, Bits, Slots, Options, Hash} <- [
            {'1.0', 4, 5, [], fun erlang:phash2/1},
            {'1.0', 16, 12, [], fun(T) -> erlang:phash2(T, 1 bsl 32) end},
            {'0.3', 4, 5, [{hash_function, Crc}], fun(T) -> Crc(bytes(T)) end},
            {'1.0', 8, 60, [], Xxh3}
        ]
    ].

heavy_elements_hash_as_the_package_hashes_them_test() ->
    %% The table is large enough to use all 27 bits.
    F = cuckoo_filter:new(100000, [{legacy, '1.0'}]),
    <<_:1, Unaligned:300000/binary, _/bits>> = Large = binary:copy(<<"abc">>, 100001),
    Seq = lists:seq(1, 5000),
    [
        ?assertEqual(erlang:phash2(Element), cuckoo_filter:hash(F, Element))
     || Element <- [Large, Unaligned, {a, Large, 1.5}, Seq, maps:from_keys(Seq, x), 1 bsl 3000000, fun() -> Large end]
    ].

a_shape_that_needs_32_bits_of_phash2_takes_heavy_elements_test() ->
    F = cuckoo_filter:new(100000, [{legacy, '1.0'}, {bucket_size, 12}]),
    [
        ?assertEqual(erlang:phash2(Element, 1 bsl 32) rem (16384 bsl 16), cuckoo_filter:hash(F, Element))
     || Element <- [binary:copy(<<"a">>, 1000000), lists:seq(1, 10000)]
    ].

heavy_map_keys_are_taken_test() ->
    Elements = [#{lists:seq(1, 10000) => 1}, maps:from_keys(lists:seq(1, 10000), x), #{<<0:3000000>> => 1}],
    ?assert(finds_all(test_support:filled(100, [{legacy, '0.3'}], Elements), Elements)).

bytes(Term) when is_binary(Term) -> Term;
bytes(Term) -> term_to_binary(Term).

%% An export of 64 buckets, with each key in the second of its two.
in_other_buckets(Keys, Version, Bits, Slots, Hash) ->
    Place = fun(Key) ->
        H = Hash(Key) rem (64 bsl Bits),
        Fingerprint = H rem (1 bsl Bits - 1) + 1,
        X = map_get(Version, #{'1.0' => Fingerprint, '0.3' => binary:encode_unsigned(Fingerprint)}),
        {(H bsr Bits) bxor (Hash(X) rem 64), Fingerprint}
    end,
    Placed = lists:map(Place, Keys),
    Bucket = fun(Index) ->
        lists:sublist(proplists:get_all_values(Index, Placed) ++ lists:duplicate(Slots, 0), Slots)
    end,
    <<(length(Keys)):64, <<<<Slot:Bits>> || Index <- lists:seq(0, 63), Slot <- Bucket(Index)>>/binary>>.
