%% Snapshots in binaries and files, and those of released versions.
-module(snapshot_tests).

-include_lib("eunit/include/eunit.hrl").
-include_lib("kernel/include/file.hrl").

-export([write_golden/0]).

-import(test_support, [needs/3, assert_raises/4, filled/2, filled/3, finds_all/2, in_folder/1]).

%% These files stand for users' snapshots. Never write one again: add new ones.
golden() ->
    [
        {"v1-default", 300, []},
        {"v1-4bit", 300, [{fingerprint_size, 4}]},
        {"v1-13bit-bucket3-seeded", 300, [{fingerprint_size, 13}, {bucket_size, 3}, {seed, 1 bsl 64 - 1}]},
        {"v1-64bit", 300, [{fingerprint_size, 64}]},
        {"v1-odd-buckets", 1996, [{max_evictions, 0}]},
        {"v1-custom-hash", 300, [{hash_function, fun erlang:phash2/1}]},
        {"v1-growing", 20, [{grow, true}, {fingerprint_size, 12}]},
        {"v1-legacy-1.0", 300, [{legacy, '1.0'}, {fingerprint_size, 8}]},
        {"v1-legacy-0.3", 300, [{legacy, '0.3'}, {fingerprint_size, 8}]},
        {"v2-generations", 300, [{generations, 8}]},
        {"v2-unique", 300, [{unique, true}]},
        {"v2-growing-64bit", 20, [{grow, true}, {fingerprint_size, 64}]},
        {"v3-growing-generations", 20, [{generations, 8}, {grow, true}]},
        {"v3-compact", 300, [compact]},
        {"v3-compact-generations-1e-12", 300, [{generations, 8}, compact, {false_positive_rate, 1.0e-12}]},
        {"v3-compact-not-overlapping", 300, [compact, {max_evictions, 100}]}
    ].

golden_elements() ->
    lists:append([
        [
            N,
            -N bsl 70,
            N / 8,
            <<"key-", N>>,
            <<N:11>>,
            list_to_atom([$a, N + 220]),
            {10, 0, 0, N},
            [N, "text" | N],
            {ok, #{N => a}},
            {user, N}
        ]
     || N <- lists:seq(1, 30)
    ]).

golden_path(Name) ->
    test_support:fixture("golden/" ++ Name ++ ".cuckoo").

write_golden() ->
    [
        ok = cuckoo_filter:save(golden_filter(Capacity, Options), golden_path(Name))
     || {Name, Capacity, Options} <- golden(), not filelib:is_file(golden_path(Name))
    ].

%% With generations, each has a part of the elements, and the tags have wrapped around.
golden_filter(Capacity, [{generations, _} | _] = Options) ->
    F = cuckoo_filter:new(Capacity, Options),
    Parts = [[], [], [] | [lists:sublist(golden_elements(), First, 40) || First <- lists:seq(1, 281, 40)]],
    [{ok, ok} = {cuckoo_filter:rotate(F), cuckoo_filter:add_many(F, Part)} || Part <- Parts],
    F;
golden_filter(Capacity, Options) ->
    filled(Capacity, Options, golden_elements()).

a_golden_file_keeps_every_age_test_() ->
    [?_test(check_ages(Name)) || {Name, _, [{generations, _} | _]} <- golden()].

check_ages(Name) ->
    {ok, F} = cuckoo_filter:load(golden_path(Name)),
    [
        begin
            ok = cuckoo_filter:rotate(F),
            ?assertEqual([N > Gone || N <- lists:seq(1, 300)], cuckoo_filter:contains_many(F, golden_elements()))
        end
     || Gone <- lists:seq(40, 320, 40)
    ].

golden_files_open_with_every_element_test_() ->
    [
        {Name, fun() ->
            {ok, Bytes} = file:read_file(golden_path(Name)),
            {ok, F} = cuckoo_filter:load(golden_path(Name), Options),
            ?assertEqual(Bytes, cuckoo_filter:export(F)),
            ?assert(finds_all(F, golden_elements())),
            ?assertEqual([ok], lists:usort(cuckoo_filter:delete_many(F, golden_elements()))),
            ?assertEqual(0, cuckoo_filter:size(F)),
            %% A new 0.3 filter hashes atoms as this VM's term_to_binary does.
            Name =:= "v1-legacy-0.3" orelse
                ?assertEqual(ok, cuckoo_filter:import(cuckoo_filter:new(Capacity, Options), Bytes))
        end}
     || {Name, Capacity, Options} <- golden()
    ].

a_released_growing_snapshot_keeps_its_rate_as_it_grows_on_test() ->
    First = cuckoo_filter:info(filled(20, [{fingerprint_size, 12}], lists:seq(1, 20))),
    {ok, F} = cuckoo_filter:load(golden_path("v1-growing")),
    ok = cuckoo_filter:add_many(F, lists:seq(1000, 300000)),
    Found = [true || true <- cuckoo_filter:contains_many(F, lists:seq(-500000, -1))],
    ?assert(length(Found) / 500000 < 1.75 * map_get(false_positive_rate, First)),
    ?assertMatch(<<_:8/binary, 1:16/little, _/binary>>, cuckoo_filter:export(F)),
    ?assert(finds_all(F, golden_elements())).

refusals_test() ->
    F = filled(100, [a]),
    Bytes = <<Magic:8/binary, 1:16/little, Rest/binary>> = cuckoo_filter:export(F),
    Cut = binary:part(Bytes, 0, byte_size(Bytes) - 1),
    Cases = [
        {Cut, invalid_data_size},
        {<<Bytes/binary, 0>>, invalid_data_size},
        {<<Cut/binary, (binary:last(Bytes) bxor 1)>>, corrupt},
        {<<Magic/binary, 4:16/little, Rest/binary>>, {unsupported_version, 4}},
        {binary:copy(<<"x">>, byte_size(Bytes)), not_a_snapshot}
    ],
    in_folder(fun(Folder) ->
        Path = filename:join(Folder, "f"),
        [
            begin
                ok = file:write_file(Path, Binary),
                ?assertEqual({error, Reason}, cuckoo_filter:load(Path)),
                ?assertEqual({error, Reason}, cuckoo_filter:from_binary(Binary))
            end
         || {Binary, Reason} <- [{<<>>, not_a_snapshot}, {<<"%PDF-1.7">>, not_a_snapshot} | Cases]
        ]
    end),
    Export = fun(Capacity, Options) -> cuckoo_filter:export(cuckoo_filter:new(Capacity, Options)) end,
    OnlyImport = [
        {<<>>, invalid_data_size},
        {<<1, 2, 3>>, invalid_data_size},
        {Export(200, []), invalid_data_size},
        {Export(100, [{seed, 1}]), incompatible},
        {Export(100, [{hash_function, fun erlang:phash2/1}]), incompatible}
    ],
    [?assertEqual({error, Reason}, cuckoo_filter:import(F, Binary)) || {Binary, Reason} <- Cases ++ OnlyImport],
    ?assertEqual(Bytes, cuckoo_filter:export(F)).

a_snapshot_knows_whether_it_needs_a_hash_function_test() ->
    Custom = [{hash_function, fun erlang:phash2/1}],
    [With, Without] = [cuckoo_filter:export(filled(10, Options, [a])) || Options <- [Custom, []]],
    ?assertEqual({error, hash_function_required}, cuckoo_filter:from_binary(With, [{name, unopened}])),
    ?assertError(badarg, cuckoo_filter:whereis(unopened)),
    assert_raises(badarg, 2, "built-in hash", fun() -> cuckoo_filter:from_binary(Without, Custom) end).

paths_test() ->
    F = filled(100, [a]),
    in_folder(fun(Folder) ->
        Names = ["plain", "with space", [233, 246], <<"bin", 233/utf8, 16#4e16/utf8>>, lists:duplicate(255, $n)],
        [
            begin
                Path = filename:join(Folder, Name),
                ?assertEqual(ok, cuckoo_filter:save(F, Path)),
                ?assertEqual({ok, cuckoo_filter:export(F)}, file:read_file(Path)),
                ?assertMatch({ok, _}, cuckoo_filter:load(Path))
            end
         || Name <- Names
        ],
        ?assertEqual({error, enoent}, cuckoo_filter:save(F, filename:join(Folder, "no/folder"))),
        Below = filename:join(Folder, "plain/below"),
        %% That is `enotdir', except on Windows.
        ?assertEqual(file:write_file(Below, ""), cuckoo_filter:save(F, Below)),
        ?assertEqual({error, eisdir}, cuckoo_filter:save(F, Folder)),
        ?assertEqual({error, eisdir}, cuckoo_filter:load(Folder)),
        ?assertEqual({error, enoent}, cuckoo_filter:load(filename:join(Folder, "missing"))),
        ?assertEqual({error, einval}, cuckoo_filter:load(<<"a", 0, "b">>)),
        ?assertEqual(length(Names), length(files(Folder)))
    end).

%% Root could read it all the same, so it gives that right up.
a_folder_that_cannot_be_read_takes_a_save_test_() ->
    Unprivileged = "[ $(id -u) != 0 ] || exec setpriv --bounding-set -dac_override,-dac_read_search \"$0\" \"$@\"",
    needs(
        linux,
        "a folder that cannot be read",
        {timeout, 60, fun() ->
            in_folder(fun(Folder) ->
                Path = filename:join(Folder, "f"),
                ok = file:change_mode(Folder, 8#300),
                Results = test_support:in_vm(Unprivileged, fun() ->
                    {file:list_dir(Folder), cuckoo_filter:save(filled(10, [a]), Path)}
                end),
                ok = file:change_mode(Folder, 8#700),
                ?assertEqual({{{error, eacces}, ok}, 1}, {Results, size_at(Path)})
            end)
        end}
    ).

a_file_system_that_only_writes_syncs_and_renames_takes_a_save_test_() ->
    needs(
        preloading,
        "a file system that refuses much",
        {timeout, 60, fun() ->
            in_folder(fun(Folder) ->
                Path = filename:join(Folder, "data/f"),
                Left = io_lib:format("~s/data/.cuckoo-~16.16.0b-1.tmp", [
                    Folder, cuckoo_filter_nif:xxh3(<<"f">>, false, false)
                ]),
                ok = filelib:ensure_dir(Path),
                [ok = file:write_file(File, "partial") || File <- [Left, Path]],
                ok = file:change_mode(Path, 8#600),
                Save = fun() -> [cuckoo_filter:save(filled(10, [a]), Path) || _ <- [1, 2]] end,
                ?assertEqual([ok, ok], test_support:in_vm(grudging(Folder), Save)),
                {ok, #file_info{mode = Mode}} = file:read_file_info(Path),
                ?assertEqual({1, ["f"], 8#600}, {size_at(Path), files(filename:dirname(Path)), Mode band 8#777})
            end)
        end}
    ).

mandatory_locks_hide_no_file_from_its_owner_or_from_a_reader_test_() ->
    Run = fun(Path) ->
        {ok, Owner} = cuckoo_filter:start_link(#{name => locked, capacity => 1000, path => Path}),
        Save = fun(Key) ->
            ok = cuckoo_filter:add(locked, Key),
            Owner ! {timeout, make_ref(), save},
            sys:get_state(Owner, infinity)
        end,
        Save(0),
        Load = fun Load() -> size_at(Path) =:= 101 orelse Load() end,
        test_support:parallel([Load, fun() -> lists:foreach(Save, lists:seq(1, 100)) end]),
        ok = gen_server:stop(Owner),
        lists:sort(files(filename:dirname(Path)))
    end,
    needs(
        preloading,
        "mandatory locks",
        {timeout, 60, fun() ->
            in_folder(fun(Folder) ->
                Path = filename:join(Folder, "data/f"),
                ?assertEqual(["f", "f.lock"], test_support:in_vm(grudging(Folder), fun() -> Run(Path) end))
            end)
        end}
    ).

%% The shell command that gives a VM that file system.
grudging(Folder) ->
    "export LD_PRELOAD='" ++ test_support:preloadable("grudging_file_system.c", Folder) ++ "'".

files(Folder) ->
    {ok, Names} = file:list_dir_all(Folder),
    Names.

size_at(Path) ->
    {ok, F} = cuckoo_filter:load(Path),
    cuckoo_filter:size(F).

saves_at_once_leave_a_whole_snapshot_test_() ->
    {timeout, 60, fun() ->
        in_folder(fun(Folder) ->
            Path = filename:join(Folder, "f"),
            Saver = fun(Size) ->
                F = filled(Size * 100000, lists:seq(1, Size)),
                fun() ->
                    [
                        begin
                            ok = cuckoo_filter:save(F, Path),
                            size_at(Path)
                        end
                     || _ <- lists:seq(1, 20)
                    ]
                end
            end,
            ?assertEqual(
                [1, 2, 3], lists:usort([1, 2, 3 | lists:append(test_support:parallel([Saver(N) || N <- [1, 2, 3]]))])
            ),
            ?assertEqual(["f"], files(Folder))
        end)
    end}.

a_finished_save_is_never_replaced_by_an_older_one_test_() ->
    {timeout, 120, fun() ->
        in_folder(fun(Folder) ->
            Path = filename:join(Folder, "f"),
            F = cuckoo_filter:new(2000000),
            [
                begin
                    Earlier = fun() -> cuckoo_filter:save(F, Path) end,
                    Later = fun() ->
                        timer:sleep(N rem 3),
                        ok = cuckoo_filter:add(F, N),
                        cuckoo_filter:save(F, Path)
                    end,
                    [ok, ok] = test_support:parallel([Earlier, Later]),
                    ?assertEqual(N, size_at(Path))
                end
             || N <- lists:seq(1, 100)
            ]
        end)
    end}.

a_failed_write_leaves_the_earlier_snapshot_test_() ->
    needs(
        unix,
        "a limit to the size of files",
        {timeout, 60, fun() ->
            in_folder(fun(Folder) ->
                Path = filename:join(Folder, "f"),
                ok = cuckoo_filter:save(filled(10, [a]), Path),
                Save = fun() -> cuckoo_filter:save(cuckoo_filter:new(100000000), Path) end,
                %% The limit is 100 MB, and not less because the JIT maps a file of 64 MB.
                ?assertEqual({error, efbig}, test_support:in_vm("trap '' XFSZ; ulimit -f 200000", Save)),
                ?assertEqual({1, ["f"]}, {size_at(Path), files(Folder)})
            end)
        end}
    ).

a_killed_vm_leaves_a_whole_snapshot_test_() ->
    needs(
        unix,
        "a VM that is killed in a save",
        {timeout, 120, fun() ->
            in_folder(fun(Folder) ->
                Path = filename:join(Folder, "f"),
                ok = cuckoo_filter:save(filled(10, [a]), Path),
                test_support:eventually(fun() ->
                    kill_while_saving(Folder, Path),
                    ?assertEqual(1, size_at(Path)),
                    %% Again, if the kill came too late to leave the temporary file.
                    length(files(Folder)) > 1
                end),
                test_support:eventually(fun() ->
                    cuckoo_filter:save(filled(10, [a]), Path) =:= ok andalso files(Folder) =:= ["f"]
                end)
            end)
        end}
    ).

kill_while_saving(Folder, Path) ->
    Peer = test_support:start_vm(""),
    Monitor = monitor(process, Peer),
    OsPid = peer:call(Peer, os, getpid, []),
    peer:cast(Peer, erlang, apply, [
        fun() ->
            F = filled(30000000, [a]),
            [cuckoo_filter:save(F, Path) || _ <- lists:seq(1, 1000)]
        end,
        []
    ]),
    IsBegun = fun(Name) -> Name =/= "f" andalso filelib:file_size(filename:join(Folder, Name)) > 0 end,
    test_support:eventually(fun() -> lists:any(IsBegun, files(Folder)) end),
    [] = os:cmd("kill -9 " ++ OsPid),
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end.
