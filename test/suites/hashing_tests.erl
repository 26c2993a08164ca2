%% Which terms are one element, and that their hashes never change.
-module(hashing_tests).

-include_lib("eunit/include/eunit.hrl").

hash(Term) ->
    cuckoo_filter:hash(cuckoo_filter:new(1), Term).

%% Snapshots depend on these. They come from a separate implementation of docs/hashing.md.
vectors_test() ->
    {ok, Vectors} = file:consult(test_support:fixture("hash_vectors.terms")),
    ?assert(length(Vectors) > 40),
    Seeded = cuckoo_filter:new(1, [{seed, 1 bsl 63 + 42}]),
    [
        ?assertEqual({Term, Plain, WithSeed}, {Term, hash(Term), cuckoo_filter:hash(Seeded, Term)})
     || {Term, Plain, WithSeed} <- Vectors
    ].

equal_terms_are_one_element_test() ->
    <<NegativeZero/float>> = <<128, 0:56>>,
    <<_:3, Unaligned:5/binary, _:5>> = <<0:3, "hello", 0:5>>,
    <<Bits:11/bits, _/bits>> = <<255, 255>>,
    Large = maps:from_list([{N, N} || N <- lists:seq(1, 100)]),
    Closure = fun(Value) -> fun() -> Value end end,
    Pairs = [
        {0.0, NegativeZero},
        {<<"hello">>, Unaligned},
        {<<2047:11>>, Bits},
        {#{1 => 1, 2 => 2}, maps:without(lists:seq(3, 100), Large)},
        {Large, maps:from_list(lists:reverse(maps:to_list(Large)))},
        {#{0.0 => Closure(1), a => Closure(2)}, #{a => Closure(2), NegativeZero => Closure(1)}},
        {Closure(0.0), Closure(NegativeZero)}
        | [{Term, binary_to_term(term_to_binary(Term))} || Term <- [self(), make_ref(), alias(), Closure(self())]]
    ],
    [?assertEqual(hash(Wrap(A)), hash(Wrap(B))) || {A, B} <- Pairs, Wrap <- wrappers()].

different_terms_are_different_elements_test() ->
    Closure = fun(Value) -> fun() -> Value end end,
    Pid = fun(Node) -> binary_to_term(<<131, 88, 119, 3, Node/binary, 5:32, 0:32, 1:32>>) end,
    Terms =
        [1, 1.0, -1, a, <<"a">>, "a", <<1:64/little>>, [], {}, #{}, <<>>, '', [[]], {{}}, [a | a], [a, a], {a, a}] ++
            [<<0>>, <<0, 0>>, <<0:1>>, <<0:2>>, <<0:9>>, 1 bsl 55, -(1 bsl 55), 1 bsl 64, -(1 bsl 64), 1 bsl 3000] ++
            [#{a => b}, #{b => a}, #{a => a, b => b}, #{a => b, b => a}, {[a], b}, {[a, b]}, {{a}, b}, {{a, b}}] ++
            [
                list_to_atom([233]),
                list_to_atom([195, 169]),
                list_to_atom([1000]),
                self(),
                Pid(<<"a@h">>),
                Pid(<<"b@h">>)
            ] ++
            [
                fun lists:sort/1,
                fun lists:sort/2,
                Closure(1),
                Closure(2),
                {Closure(1), Closure(2)},
                {Closure(2), Closure(1)}
            ] ++
            [[#{k => Closure(N)}, #{k => Closure(3 - N)}] || N <- [1, 2]] ++
            [hd(erlang:ports()), make_ref(), make_ref(), lists:seq(1, 1000), lists:seq(2, 1000)],
    [?assertEqual(length(Terms), length(lists:usort([hash(Wrap(T)) || T <- Terms]))) || Wrap <- wrappers()].

wrappers() ->
    [fun(T) -> T end, fun(T) -> {1, T} end, fun(T) -> [T] end, fun(T) -> #{T => T} end].

%% More of them than a scheduler remembers, of every length, and on either side of a fold.
an_atom_hashes_alike_when_it_is_remembered_test() ->
    Atoms = [
        list_to_atom(lists:sublist(integer_to_list(N) ++ lists:duplicate(60, $x), N rem 60))
     || N <- lists:seq(1, 2000)
    ],
    Terms = [{Atom, lists:seq(1, 120 + N rem 10), Atom, 1} || {N, Atom} <- lists:enumerate(Atoms)],
    Hashes = lists:map(fun hash/1, Terms),
    ?assertEqual(Hashes, lists:map(fun hash/1, Terms)),
    ?assertEqual(723369, erlang:phash2(Hashes)).

every_reference_has_its_own_hash_test() ->
    F = cuckoo_filter:new(1),
    Hashes = [cuckoo_filter:hash(F, make_ref()) || _ <- lists:seq(1, 300000)],
    ?assertEqual(300000, length(lists:usort(Hashes))).

%% A large element takes another route to its hash.
large_elements_test() ->
    F = cuckoo_filter:new(100),
    Large =
        [binary:copy(<<1>>, Size) || Size <- [262144, 262145, 600000]] ++
            [lists:seq(1, 100000), {<<"short">>, <<0:8000>>}],
    ?assertEqual(ok, cuckoo_filter:add_many(F, [first | Large])),
    ?assert(test_support:finds_all(F, Large)),
    ?assertEqual([ok || _ <- Large], [cuckoo_filter:delete_hash(F, hash(Term)) || Term <- Large]).

identifiers_survive_the_naming_of_the_node_test_() ->
    {timeout, 60, fun() ->
        ?assertEqual(
            [true, true, true],
            test_support:in_vm("", fun() ->
                Plain = [self(), make_ref(), alias(), atomics:new(1, []), hd(erlang:ports())],
                Elements = [fun() -> Plain end, #{Plain => 1} | Plain],
                F = test_support:filled(100, Elements),
                Before = test_support:finds_all(F, Elements),
                {ok, _} = net_kernel:start('named@127.0.0.1', #{name_domain => longnames, dist_listen => false}),
                Named = node() =:= 'named@127.0.0.1' andalso test_support:finds_all(F, Elements),
                ok = net_kernel:stop(),
                [Before, Named, test_support:finds_all(F, Elements)]
            end)
        )
    end}.
