%% An owner with a journal, and `sync'. The format and its damage are tested in the Rust core.
-module(journal_tests).

-include_lib("eunit/include/eunit.hrl").
-include("../../src/service/cuckoo_filter_owner.hrl").

-export([write_golden/0]).

-import(test_support, [needs/3, assert_raises/4, in_folder/1, eventually/1, logged/1, mentions/2, parallel/1]).

-define(NAME, journaled).

owner_test_() ->
    test_support:owner_tests(?NAME, [
        fun a_sync_appends_what_has_changed/1,
        fun saves_by_itself_each_second/1,
        fun every_kind_of_filter_has_a_journal/1,
        fun a_shutdown_leaves_a_whole_snapshot/1,
        fun a_start_goes_on_with_the_journal/1,
        fun an_owner_without_the_option_applies_a_journal/1,
        fun a_sync_without_a_journal_saves/1,
        fun a_sync_needs_an_owner_with_a_path/1,
        fun callers_that_wait_together_share_a_save/1,
        fun a_sync_outlasts_a_crash_of_the_owner/1,
        fun a_shutdown_answers_those_that_wait/1,
        fun a_handler_cannot_wait_for_its_own_owner/1,
        fun work_on_the_whole_filter_is_saved/1,
        fun deleted_files_are_written_again/1,
        fun a_foreign_snapshot_is_kept_with_its_journal/1,
        fun a_damaged_journal_fails_the_start_and_stays/1,
        fun a_journal_without_its_snapshot_fails_the_start_and_stays/1,
        fun bytes_that_are_ignored_are_logged/1,
        fun a_snapshot_is_converted_or_discarded_with_its_journal/1,
        fun a_window_expires_on_time_from_its_journal/1
    ]).

start(Path) ->
    start(Path, #{}).

start(Path, Options) ->
    {ok, Owner} = cuckoo_filter:start_link(options(Path, Options)),
    Owner.

options(Path, Options) ->
    Defaults = #{name => ?NAME, capacity => 10000, path => Path, save_interval => infinity},
    maps:merge(Defaults#{on_stop => free}, Options).

%% Leaves the files as a killed VM would.
kill(Owner) ->
    chaos:kill(Owner),
    cuckoo_filter:unregister(?NAME).

add(Keys) ->
    ok = cuckoo_filter:add_many(?NAME, Keys),
    cuckoo_filter:sync(?NAME).

%% An owner with the key 1 in its snapshot, and 2 in its journal.
with_a_record(Path, Options) ->
    Owner = start(Path, Options),
    [ok, ok] = [add([Key]) || Key <- [1, 2]],
    Owner.

journal(Path) ->
    <<Path/binary, ".journal">>.

read(Path) ->
    element(2, file:read_file(Path)).

files(Path) ->
    lists:sort(element(2, file:list_dir(filename:dirname(Path)))).

saved(Path, Keys) ->
    {ok, Filter} = cuckoo_filter:load(Path),
    cuckoo_filter:contains_many(Filter, Keys).

assert_saved(Path) ->
    {ok, Filter} = cuckoo_filter:load(Path),
    ?assertEqual(cuckoo_filter:export(?NAME), cuckoo_filter:export(Filter)).

a_sync_appends_what_has_changed(Path) ->
    Owner = with_a_record(Path, #{}),
    Snapshot = read(Path),
    ok = cuckoo_filter:delete(?NAME, 1),
    [ok, ok] = [cuckoo_filter:sync(Filter) || Filter <- [?NAME, cuckoo_filter:whereis(?NAME)]],
    ?assertEqual({Snapshot, 2 * 102}, {read(Path), byte_size(read(journal(Path)))}),
    kill(Owner),
    ?assertEqual([false, true], saved(Path, [1, 2])).

saves_by_itself_each_second(Path) ->
    ?assertEqual([1000, 60000], [
        (cuckoo_filter_config:new(maps:remove(save_interval, Options)))#owner.save_interval
     || Options <- [options(Path, #{}), options(Path, #{journal => false})]
    ]),
    Owner = with_a_record(Path, #{save_interval => 5}),
    ok = cuckoo_filter:add(?NAME, 3),
    eventually(fun() -> saved(Path, [3]) =:= [true] end),
    kill(Owner),
    ?assertEqual(2 * 102, byte_size(read(journal(Path)))).

every_kind_of_filter_has_a_journal(Path) ->
    Kinds = [#{compact => true}, #{legacy => '1.0'}, #{generations => 4}, #{grow => true, unique => true}],
    [
        begin
            Owner = with_a_record(Path, Kind),
            ?assert(filelib:is_file(journal(Path))),
            kill(Owner),
            Next = start(Path, Kind),
            ?assertEqual([true, true], cuckoo_filter:contains_many(?NAME, [1, 2])),
            ok = gen_server:stop(Next),
            ok = file:delete(Path)
        end
     || Kind <- [#{hash_function => fun erlang:phash2/1} | Kinds]
    ].

a_shutdown_leaves_a_whole_snapshot(Path) ->
    ok = gen_server:stop(with_a_record(Path, #{})),
    ?assertEqual({["f", "f.lock"], [true, true]}, {files(Path), saved(Path, [1, 2])}),
    Owner = start(Path),
    ok = add([3]),
    ok = file:change_time(Path, {{2001, 1, 1}, {0, 0, 0}}),
    ok = gen_server:stop(Owner),
    ?assertEqual({enoent, [true]}, {read(journal(Path)), saved(Path, [3])}).

a_start_goes_on_with_the_journal(Path) ->
    First = with_a_record(Path, #{}),
    {Snapshot, Records} = {read(Path), read(journal(Path))},
    ok = add(lists:seq(4, 100)),
    kill(First),
    ok = file:write_file(journal(Path), binary:part(read(journal(Path)), 0, 500)),
    Owner = start(Path),
    ok = add([3]),
    ?assertMatch({Snapshot, <<Records:102/binary, _:102/binary>>}, {read(Path), read(journal(Path))}),
    assert_saved(Path),
    kill(Owner).

an_owner_without_the_option_applies_a_journal(Path) ->
    kill(with_a_record(Path, #{})),
    ok = gen_server:stop(start(Path, #{journal => false})),
    ?assertEqual({enoent, [true, true]}, {read(journal(Path)), saved(Path, [1, 2])}).

a_sync_without_a_journal_saves(Path) ->
    kill(with_a_record(Path, #{journal => false})),
    ?assertEqual({enoent, [true, true]}, {read(journal(Path)), saved(Path, [1, 2])}).

a_sync_needs_an_owner_with_a_path(Path) ->
    Refuse = fun(Words, Filter) -> assert_raises(badarg, 1, Words, fun() -> cuckoo_filter:sync(Filter) end) end,
    Refuse("no filter has this name", ?NAME),
    Refuse("has the option path", cuckoo_filter:new(1)),
    assert_raises(badarg, 1, "a journal needs the option path", fun() -> start(undefined, #{journal => true}) end),
    assert_raises(badarg, 1, "journal must be true or false", fun() -> start(Path, #{journal => Path}) end),
    Owner = start(undefined),
    Refuse("has the option path", ?NAME),
    ok = gen_server:stop(Owner),
    ok = gen_server:stop(start(Path, #{on_stop => keep})),
    Refuse("owner is running", ?NAME).

%% Each adds its key and syncs. Returns when all are in the mailbox of the owner, which is suspended.
queue_up(Owner, Keys) ->
    ok = sys:suspend(Owner),
    Callers = [spawn_monitor(fun() -> exit(add([Key])) end) || Key <- Keys],
    Waiting = fun() -> [Caller || {sync, Caller} <- element(2, process_info(Owner, messages))] end,
    eventually(fun() -> length(Waiting()) =:= length(Keys) end),
    Callers.

answers(Callers) ->
    lists:usort([
        receive
            {'DOWN', Monitor, _, _, Result} -> Result
        end
     || {_, Monitor} <- Callers
    ]).

callers_that_wait_together_share_a_save(Path) ->
    Owner = with_a_record(Path, #{}),
    Callers = queue_up(Owner, lists:seq(3, 52)),
    ok = sys:resume(Owner),
    ?assertEqual({[ok], 102 + 88 + 50 * 14}, {answers(Callers), byte_size(read(journal(Path)))}),
    kill(Owner).

a_sync_outlasts_a_crash_of_the_owner(Path) ->
    First = with_a_record(Path, #{}),
    Callers = queue_up(First, [3]),
    chaos:kill(First),
    Owner = start(Path),
    ?assertEqual({[ok], [true, true, true]}, {answers(Callers), saved(Path, [1, 2, 3])}),
    kill(Owner).

a_shutdown_answers_those_that_wait(Path) ->
    Owner = with_a_record(Path, #{}),
    Callers = queue_up(Owner, [3]),
    ok = gen_server:stop(Owner),
    ?assertEqual({[ok], [true]}, {answers(Callers), saved(Path, [3])}).

a_handler_cannot_wait_for_its_own_owner(Path) ->
    {Owner, Test} = {start(Path), self()},
    sys:replace_state(Owner, fun(State) -> element(1, {State, Test ! cuckoo_filter:sync(?NAME)}) end),
    receive
        Result -> ?assertEqual({error, edeadlk}, Result)
    end,
    kill(Owner).

work_on_the_whole_filter_is_saved(Path) ->
    Owner = with_a_record(Path, #{generations => 2}),
    Other = test_support:filled(10000, [{generations, 2}], [a, b]),
    Works = [
        fun() -> cuckoo_filter:merge_into(?NAME, Other) end,
        fun() -> cuckoo_filter:rotate(?NAME) end,
        fun() -> cuckoo_filter:clear(?NAME) end,
        fun() -> cuckoo_filter:import(?NAME, cuckoo_filter:export(Other)) end,
        fun() -> cuckoo_filter:save(?NAME, Path) end,
        fun() -> element(1, cuckoo_filter:rebuild(?NAME, 500, fun(New) -> cuckoo_filter:add(New, c) end)) end
    ],
    [
        begin
            ok = Work(),
            [{ok, ok} = {add(Keys), assert_saved(Path)} || Keys <- [[], [make_ref()], [make_ref()]]],
            ?assert(filelib:is_file(journal(Path)))
        end
     || Work <- Works
    ],
    kill(Owner).

deleted_files_are_written_again(Path) ->
    Owner = with_a_record(Path, #{}),
    Losses = [
        fun() -> file:delete(journal(Path)) end,
        fun() -> file:write_file(journal(Path), <<>>) end,
        fun() -> file:delete(Path) end,
        fun() -> file:del_dir_r(filename:dirname(Path)) end
    ],
    [
        {ok, ok, ok, ok} = {Lose(), add(Keys), assert_saved(Path), add([make_ref()])}
     || Lose <- Losses, Keys <- [[], [make_ref()]]
    ],
    kill(Owner).

a_foreign_snapshot_is_kept_with_its_journal(Path) ->
    kill(with_a_record(Path, #{})),
    Theirs = [{File, read(File)} || File <- [Path, journal(Path)]],
    Owner = start(Path),
    [ok, ok] = [cuckoo_filter:clear(?NAME), add([3])],
    [ok = file:write_file(File, Bytes) || {File, Bytes} <- Theirs],
    ?assertEqual(1, mentions("something else has written", logged(fun() -> ok = cuckoo_filter:sync(?NAME) end))),
    [Aside, _] = lists:sort(filelib:wildcard(binary_to_list(Path) ++ ".replaced-*")),
    ?assertEqual({[true, true], [true]}, {saved(Aside, [1, 2]), saved(Path, [3])}),
    kill(Owner).

a_damaged_journal_fails_the_start_and_stays(Path) ->
    Owner = with_a_record(Path, #{}),
    [ok, ok] = [add([Key]) || Key <- [3, 4]],
    kill(Owner),
    <<Before:182/binary, Byte, After/binary>> = read(journal(Path)),
    {Snapshot, Damaged} = {read(Path), <<Before/binary, (Byte bxor 1), After/binary>>},
    ok = file:write_file(journal(Path), Damaged),
    [Line] = logged(fun() -> ?assertEqual({error, corrupt}, cuckoo_filter:load(Path)) end),
    ?assertEqual(1, mentions("f.journal is damaged. Its last good record ends at offset 102.", [Line])),
    ?assertEqual({error, {bad_snapshot, Path, corrupt}}, cuckoo_filter:start_link(options(Path, #{}))),
    ?assertEqual({Snapshot, Damaged}, {read(Path), read(journal(Path))}),
    ok = file:write_file(journal(Path), binary:part(Damaged, 0, 102)),
    ?assertEqual([true, true, false], saved(Path, [1, 2, 3])).

a_journal_without_its_snapshot_fails_the_start_and_stays(Path) ->
    kill(with_a_record(Path, #{})),
    {Records, ok} = {read(journal(Path)), file:delete(Path)},
    ?assertEqual({error, journal_without_snapshot}, cuckoo_filter:load(Path)),
    Start = fun() -> put(result, cuckoo_filter:start_link(options(Path, #{}))) end,
    ?assertEqual(1, mentions("put the snapshot back", logged(Start))),
    ?assertEqual({{error, {bad_snapshot, Path, journal_without_snapshot}}, Records}, {get(result), read(journal(Path))}).

bytes_that_are_ignored_are_logged(Path) ->
    Owner = with_a_record(Path, #{}),
    ok = add([3]),
    kill(Owner),
    ok = file:write_file(journal(Path), [binary:part(read(journal(Path)), 0, 102), <<0:102/unit:8>>]),
    ?assertEqual(1, mentions("the last 102 bytes of the journal", logged(fun() -> kill(start(Path)) end))).

a_snapshot_is_converted_or_discarded_with_its_journal(Path) ->
    kill(with_a_record(Path, #{})),
    Growing = start(Path, #{grow => true}),
    [ok, ok] = [add([Key]) || Key <- [3, 4]],
    kill(Growing),
    Owner = start(Path, #{capacity => 50, on_mismatch => discard}),
    [Aside, _] = lists:sort(filelib:wildcard(binary_to_list(Path) ++ ".discarded-*")),
    ?assertEqual({0, [true, true, true, true]}, {cuckoo_filter:size(?NAME), saved(Aside, [1, 2, 3, 4])}),
    kill(Owner).

a_window_expires_on_time_from_its_journal(Path) ->
    At = fun(Minute) -> cuckoo_filter_nif:stop_clocks({60000 * Minute, 1000000000 + 60000 * Minute}) end,
    Live = fun(Minute, Keys) ->
        At(Minute),
        Owner = start(Path, #{ttl => 7 * 60000}),
        Found = cuckoo_filter:contains_many(?NAME, [1, 2, 3]),
        ok = add(Keys),
        kill(Owner),
        Found
    end,
    Lives = [Live(Minute, Keys) || {Minute, Keys} <- [{0, [1]}, {3, [2]}, {6, [3]}, {9, []}, {12, []}]],
    ?assertMatch([_, _, [true, true, false], [false, true, true], [false, false, true]], Lives),
    {ok, Snapshot} = cuckoo_filter:from_binary(read(Path)),
    ?assertEqual([true, false, false], cuckoo_filter:contains_many(Snapshot, [1, 2, 3])).

%% Calls `Test(Path, Fail)' in a VM with a disk that `Fail(Fault)' breaks, and `Fail(none)' mends.
on_a_failing_disk(Name, Test) ->
    Run = fun(Folder) ->
        ok = logger:set_primary_config(level, warning),
        ok = logger:remove_handler(default),
        ok = file:write_file(filename:join(Folder, none), <<>>),
        Test(iolist_to_binary([Folder, "/data/f"]), fun(Fault) ->
            [Before] = filelib:wildcard("*", Folder) -- ["data", "failing_disk.c.so"],
            ok = file:rename(filename:join(Folder, Before), filename:join(Folder, Fault))
        end)
    end,
    InVm = fun(Folder) ->
        Setup = ["export DISK='", Folder, "' LD_PRELOAD='", test_support:preloadable("failing_disk.c", Folder), "'"],
        test_support:in_vm(lists:append(Setup), fun() -> Run(Folder) end)
    end,
    needs(preloading, "a disk that fails", [{Name, {timeout, 60, fun() -> in_folder(InVm) end}}]).

%% While the disk fails, each sync gives its error, one line is logged, and writers go on. Nothing is lost by it, and
%% the record that failed is gone.
a_failing_disk_test_() ->
    [
        on_a_failing_disk(atom_to_list(Fault), fun(Path, Fail) ->
            with_a_record(Path, #{}),
            Fail(Fault),
            Lines = logged(fun() -> [?assertEqual({error, Reason}, add([Key])) || Key <- [3, 4, 5]] end),
            ?assertEqual({1, 102}, {mentions("was not saved", Lines), filelib:file_size(journal(Path))}),
            ?assertEqual([true, true], saved(Path, [1, 2])),
            Fail(none),
            [{ok, ok} = {add(Keys), assert_saved(Path)} || Keys <- [[], [6]]],
            ?assertEqual(["f", "f.journal", "f.lock"], files(Path))
        end)
     || {Fault, Reason} <- [{full, enospc}, {read_only, erofs}, {unsynced, eio}]
    ].

a_folder_that_fails_to_sync_fails_the_sync_test_() ->
    on_a_failing_disk("folder_unsynced", fun(Path, Fail) ->
        start(Path),
        Fail(folder_unsynced),
        ?assertEqual({{error, eio}, {error, eio}}, {add([1]), cuckoo_filter:save(?NAME, <<Path/binary, "-copy">>)}),
        Fail(none),
        ?assertEqual({ok, [true]}, {add([]), saved(Path, [1])})
    end).

%% In the second case the journal has reached its limit, and the snapshot that was to follow has failed.
a_shutdown_with_no_room_for_a_snapshot_appends_test_() ->
    Churn = fun() ->
        Junk = lists:seq(10, 5000),
        [{ok, _} = {cuckoo_filter:add_many(?NAME, Junk), cuckoo_filter:delete_many(?NAME, Junk)} || _ <- "12345678"],
        cuckoo_filter:sync(?NAME)
    end,
    [
        on_a_failing_disk(Name, fun(Path, Fail) ->
            Owner = with_a_record(Path, #{on_stop => keep}),
            ok = cuckoo_filter:save(?NAME, Path),
            Fail(tight),
            ?assertEqual({Expected, ok}, {Work(), cuckoo_filter:add(?NAME, 3)}),
            ?assertEqual(1, mentions("its last writes in the journal", logged(fun() -> gen_server:stop(Owner) end))),
            ?assertEqual({["f", "f.journal", "f.lock"], [true, true, true]}, {files(Path), saved(Path, [1, 2, 3])}),
            assert_saved(Path)
        end)
     || {Name, Work, Expected} <- [{"after a save", fun() -> ok end, ok}, {"after a failure", Churn, {error, enospc}}]
    ].

a_load_beside_saves_has_all_that_was_synced_test_() ->
    test_support:owner_tests(?NAME, [
        fun(Path) ->
            {Owner, Synced} = {with_a_record(Path, #{fingerprint_size => 32}), atomics:new(1, [])},
            %% An import makes the next save a whole one.
            Write = fun(Key) ->
                Key rem 3 =:= 0 andalso cuckoo_filter:import(?NAME, cuckoo_filter:export(?NAME)),
                ok = add([-Key]),
                atomics:put(Synced, 1, Key)
            end,
            Load = fun Load() ->
                Last = atomics:get(Synced, 1),
                ?assertEqual([true || Last > 0], saved(Path, [-Last || Last > 0])),
                Last =:= 200 orelse Load()
            end,
            parallel([Load, fun() -> lists:foreach(Write, lists:seq(1, 200)) end]),
            kill(Owner)
        end
    ]).

kills_test_() ->
    needs(preloading, "VMs that are killed in their calls to the disk", [
        {timeout, 300, fun() -> journal_kills:alone(Seed) end}
     || Seed <- lists:seq(1, 3)
    ]).

%% These files stand for users' journals. Never write one again: add new ones. Each has the keys 1 to 100 in its
%% snapshot. Its records add 101 to 200, and delete 1 to 50.
golden() ->
    [
        {"journal1-default", #{}},
        {"journal1-growing-generations", #{capacity => 40, grow => true, generations => 4, fingerprint_size => 23}}
    ].

golden_path(Name) ->
    iolist_to_binary(test_support:fixture("golden/" ++ Name ++ ".cuckoo")).

write_golden() ->
    [
        begin
            Owner = start(golden_path(Name), maps:merge(#{capacity => 300}, Options)),
            [ok = add(lists:seq(First, Last)) || {First, Last} <- [{201, 260}, {1, 100}]],
            _ = cuckoo_filter:delete_many(?NAME, lists:seq(201, 260)),
            ok = cuckoo_filter:import(?NAME, cuckoo_filter:export(?NAME)),
            ok = add([]),
            is_map_key(generations, Options) andalso cuckoo_filter:rotate(?NAME),
            ok = add(lists:seq(101, 200)),
            _ = cuckoo_filter:delete_many(?NAME, lists:seq(1, 50)),
            ok = add([]),
            kill(Owner)
        end
     || {Name, Options} <- golden(), not filelib:is_file(golden_path(Name))
    ].

golden_files_open_with_every_change_test_() ->
    Found = fun({ok, Filter}) -> [Key || Key <- lists:seq(1, 200), cuckoo_filter:contains(Filter, Key)] end,
    [
        {Name, fun() ->
            ?assertEqual(lists:seq(1, 100), Found(cuckoo_filter:from_binary(read(golden_path(Name))))),
            {ok, Filter} = Loaded = cuckoo_filter:load(golden_path(Name)),
            ?assertEqual(lists:seq(51, 200), Found(Loaded)),
            [
                begin
                    [ok = cuckoo_filter:rotate(Filter) || _ <- lists:seq(2, Count)],
                    ?assertEqual(lists:seq(101, 200), Found(Loaded))
                end
             || #{generations := Count} <- [Options]
            ]
        end}
     || {Name, Options} <- golden()
    ].
