%% A name has one owner, and so has a path.
-module(path_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [assert_raises/4, eventually/1, filled/2, logged/1, mentions/2]).

-define(NAME, sole).

owner_test_() ->
    test_support:owner_tests(?NAME, [
        fun a_name_has_one_owner/1,
        fun one_of_the_owners_that_start_together_gets_the_name/1,
        fun a_path_has_one_owner_in_all_vms/1,
        fun a_start_waits_for_the_owner_before_it/1,
        fun a_killed_vm_leaves_the_path_free/1,
        fun a_restart_never_fails_for_the_lock/1,
        fun a_save_to_the_path_is_the_owners_own/1,
        fun a_save_and_a_sync_wait_for_a_restart/1,
        fun a_failed_start_can_be_tried_again_at_once/1,
        fun a_save_beside_refreshes_undoes_no_sync/1
    ]).

links_test_() ->
    Tests = test_support:owner_tests(?NAME, [fun the_lock_is_beside_the_target_of_a_link/1]),
    test_support:needs(unix, "symbolic links", Tests).

start(Path) ->
    start(Path, #{}).

start(Path, Options) ->
    cuckoo_filter:start_link(maps:merge(#{name => ?NAME, capacity => 1000, path => Path, on_stop => free}, Options)).

%% Its owner outlives the call.
start_in(Vm, Path) ->
    Start = fun() ->
        process_flag(trap_exit, true),
        case start(Path) of
            {ok, Owner} -> unlink(Owner) andalso ok;
            Error -> Error
        end
    end,
    peer:call(Vm, erlang, apply, [Start, []], infinity).

add(Keys) ->
    ok = cuckoo_filter:add_many(?NAME, Keys),
    cuckoo_filter:sync(?NAME).

saved(Path, Keys) ->
    {ok, Filter} = cuckoo_filter:load(Path),
    cuckoo_filter:contains_many(Filter, Keys).

a_name_has_one_owner(Path) ->
    {ok, Owner} = start(Path),
    ok = add([1]),
    [?assertEqual({error, {already_started, Owner}}, start(At, #{ttl => 1})) || At <- [Path, undefined]],
    assert_raises(badarg, 2, "has a running owner", fun() -> cuckoo_filter:new(1000, [{name, ?NAME}]) end),
    ?assertEqual({ok, true, [true, true]}, {add([2]), cuckoo_filter:contains(?NAME, 1), saved(Path, [1, 2])}),
    ok = gen_server:stop(Owner),
    ?assertEqual(0, cuckoo_filter:size(cuckoo_filter:new(1000, [{name, ?NAME}]))).

one_of_the_owners_that_start_together_gets_the_name(_) ->
    Start = fun() ->
        process_flag(trap_exit, true),
        Result = start(undefined),
        [unlink(Owner) || {ok, Owner} <- [Result]],
        Result
    end,
    [
        begin
            [{error, {already_started, Owner}}, {ok, Owner}] = lists:usort(
                test_support:parallel([Start, Start, Start])
            ),
            gen_server:stop(Owner)
        end
     || _ <- lists:seq(1, 100)
    ].

a_path_has_one_owner_in_all_vms(Path) ->
    {ok, Owner} = start(Path),
    [ok, ok] = [add([Key]) || Key <- [1, 2]],
    {Vm, InUse} = {test_support:start_vm(""), {error, {path_in_use, Path}}},
    Save = fun() -> cuckoo_filter:save(filled(10, [other]), Path) end,
    OtherName = fun() ->
        process_flag(trap_exit, true),
        start(Path, #{name => other})
    end,
    Tries = [fun() -> start_in(Vm, Path) end, OtherName, Save, fun() -> peer:call(Vm, erlang, apply, [Save, []]) end],
    ?assertEqual([InUse], lists:usort(test_support:parallel(Tries))),
    peer:stop(Vm),
    {ok, Reader} = cuckoo_filter:start_link(#{name => reader, load => Path, on_stop => free}),
    ?assertEqual([true, true], cuckoo_filter:contains_many(reader, [1, 2])),
    ok = gen_server:stop(Reader),
    chaos:kill(Owner),
    ?assertEqual([true, true, false], saved(Path, [1, 2, other])),
    ?assertEqual(["f", "f.journal", "f.lock"], lists:sort(element(2, file:list_dir(filename:dirname(Path))))).

a_start_waits_for_the_owner_before_it(Path) ->
    Vm = test_support:start_vm(""),
    {ok, Owner} = start(Path),
    ok = cuckoo_filter:add(?NAME, 1),
    Stop = fun() -> timer:sleep(300) =:= ok andalso gen_server:stop(Owner) end,
    ?assertEqual([ok, ok], test_support:parallel([fun() -> start_in(Vm, Path) end, Stop])),
    ?assert(peer:call(Vm, cuckoo_filter, contains, [?NAME, 1])),
    peer:stop(Vm).

a_killed_vm_leaves_the_path_free(Path) ->
    Vm = test_support:start_vm(""),
    [ok, ok] = [start_in(Vm, Path), peer:call(Vm, erlang, apply, [fun() -> add([1]) end, []])],
    peer:cast(Vm, erlang, halt, [1, [{flush, false}]]),
    {ok, Owner} = start(Path),
    ?assert(cuckoo_filter:contains(?NAME, 1)),
    gen_server:stop(Owner).

%% The other VM takes the path in the moment between the crash and the restart.
a_restart_never_fails_for_the_lock(Path) ->
    Vm = test_support:start_vm(""),
    {ok, First} = start(Path),
    ok = add([1]),
    chaos:kill(First),
    [ok, ok] = [start_in(Vm, Path), peer:call(Vm, erlang, apply, [fun() -> add([theirs]) end, []])],
    {ok, Owner} = start(Path),
    ?assertEqual({error, {path_in_use, Path}}, add([2])),
    ?assertEqual([true, true, false], saved(Path, [1, theirs, 2])),
    peer:stop(Vm),
    Lines = logged(fun() -> eventually(fun() -> add([]) =:= ok end) end),
    ?assertEqual({1, [true, true]}, {mentions("something else has written", Lines), saved(Path, [1, 2])}),
    [Aside | _] = lists:sort(filelib:wildcard(binary_to_list(Path) ++ ".replaced-*")),
    ?assertEqual([true], saved(Aside, [theirs])),
    gen_server:stop(Owner).

a_save_to_the_path_is_the_owners_own(Path) ->
    {{ok, Owner}, Test} = {start(Path), self()},
    [ok, ok] = [add([Key]) || Key <- [1, 2]],
    Spelt = iolist_to_binary([filename:dirname(Path), "/../new/f"]),
    [
        begin
            ?assertEqual({ok, ok}, {cuckoo_filter:add(?NAME, Filter), cuckoo_filter:save(Filter, At)}),
            ?assertEqual({ok, cuckoo_filter:export(?NAME)}, file:read_file(Path))
        end
     || {Filter, At} <- [{?NAME, Path}, {cuckoo_filter:whereis(?NAME), Spelt}]
    ],
    sys:replace_state(Owner, fun(State) -> element(1, {State, Test ! {saved, cuckoo_filter:save(?NAME, Path)}}) end),
    receive
        {saved, Result} -> ?assertEqual({error, edeadlk}, Result)
    end,
    gen_server:stop(Owner).

a_save_and_a_sync_wait_for_a_restart(Path) ->
    {ok, First} = start(Path),
    [ok, ok] = [add([1]), cuckoo_filter:add(?NAME, 2)],
    chaos:kill(First),
    Calls = [fun() -> cuckoo_filter:save(?NAME, Path) end, fun() -> cuckoo_filter_request:sync_if_saved(?NAME) end],
    Callers = [element(2, spawn_monitor(fun() -> exit({Call(), saved(Path, [2])}) end)) || Call <- Calls],
    timer:sleep(50),
    ?assertEqual([false], saved(Path, [2])),
    {ok, Owner} = start(Path),
    [
        receive
            {'DOWN', Monitor, _, _, Result} -> ?assertEqual({ok, [true]}, Result)
        end
     || Monitor <- Callers
    ],
    gen_server:stop(Owner).

a_failed_start_can_be_tried_again_at_once(_) ->
    _ = cuckoo_filter:new(5, [{name, ?NAME}]),
    [?assertMatch({error, {name_taken, _, _}}, start(undefined)) || _ <- lists:seq(1, 200)].

a_save_beside_refreshes_undoes_no_sync(Path) ->
    Rows = ets:new(rows, [public]),
    Source = fun(F) -> cuckoo_filter:add_many(F, ets:tab2list(Rows)) end,
    {ok, Owner} = start(Path, #{source => Source, refresh_interval => 3600000}),
    Write = fun(Key) ->
        ets:insert(Rows, Key),
        {{ok, _}, ok} = {cuckoo_filter:refresh(?NAME), cuckoo_filter:sync(?NAME)}
    end,
    [
        begin
            [ok, _] = test_support:parallel([fun() -> cuckoo_filter:save(?NAME, Path) end, fun() -> Write({N}) end]),
            ?assertEqual([true], saved(Path, [{N}]))
        end
     || N <- lists:seq(1, 150)
    ],
    gen_server:stop(Owner).

the_lock_is_beside_the_target_of_a_link(Path) ->
    Link = <<Path/binary, "-link">>,
    [ok, ok] = [filelib:ensure_dir(Path), file:make_symlink("f", Link)],
    {ok, Owner} = start(Link),
    ?assertEqual({error, {path_in_use, Path}}, cuckoo_filter:save(filled(10, []), Path)),
    ?assert(filelib:is_file(<<Path/binary, ".lock">>)),
    gen_server:stop(Owner).
