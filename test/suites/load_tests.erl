%% An owner with the option `load'.
-module(load_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [assert_raises/4, eventually/1, logged/1, mentions/2]).
-import(supervised, [stop/1, next_line/1]).

load_test_() ->
    test_support:owner_tests(list, [
        fun serves_a_full_file_and_never_writes_it/1,
        fun does_not_start_without_a_sound_file/1,
        fun takes_a_file_of_any_kind_at_each_refresh/1,
        fun needs_the_hash_function_of_its_file/1,
        fun refuses_a_hash_function_that_its_file_was_not_made_with/1,
        fun keeps_the_old_filter_if_the_new_file_is_bad/1,
        fun warns_of_an_empty_file/1,
        fun loads_on_its_timer_only_what_has_changed/1,
        fun logs_what_its_timer_loads/1,
        fun follows_the_journal_of_its_file/1,
        fun keeps_its_filter_through_a_crash/1,
        fun answers_a_refresh_although_it_is_killed/1,
        fun starts_again_from_a_changed_file/1,
        fun lets_go_of_the_old_filter/1,
        fun leaves_another_owner_and_a_rebuild_alone/1
    ]).

publish(Path, Keys) ->
    publish(Path, Keys, [compact]).

publish(Path, Keys, Options) ->
    ok = filelib:ensure_dir(Path),
    ok = cuckoo_filter:save(test_support:filled(max(length(Keys), 1), Options, Keys), Path).

start(Path, Options) ->
    supervised:start(Options ++ [{name, list}, {load, Path}]).

has(Keys) ->
    cuckoo_filter:contains_many(list, Keys).

serves_a_full_file_and_never_writes_it(Path) ->
    publish(Path, lists:seq(1, 1000)),
    Before = file:read_file(Path),
    Run = fun() ->
        {ok, Supervisor} = start(Path, [{on_stop, free}]),
        ?assertMatch(#{size := 1000, capacity := 1000, compact := true}, cuckoo_filter:info(list)),
        ?assert(cuckoo_filter:ready(list)),
        {ok, ok} = {cuckoo_filter:delete(list, 1), cuckoo_filter:add(list, a)},
        ?assertEqual([false, true, true], has([1, 2, a])),
        assert_raises(badarg, 1, "option path", fun() -> cuckoo_filter:sync(list) end),
        {ok, _} = cuckoo_filter:refresh(list),
        ?assertEqual([true, true, false], has([1, 2, a])),
        stop(Supervisor)
    end,
    ?assertEqual([], logged(Run)),
    ?assertEqual({Before, {ok, ["f"]}}, {file:read_file(Path), file:list_dir(filename:dirname(Path))}),
    ?assertNot(cuckoo_filter:ready(list)).

does_not_start_without_a_sound_file(Path) ->
    ?assertEqual({error, {bad_snapshot, Path, enoent}}, start(Path, [])),
    ?assertNot(filelib:is_dir(filename:dirname(Path))),
    ok = filelib:ensure_dir(Path),
    ok = file:write_file(Path, "<html>Not found</html>"),
    ?assertEqual({error, {bad_snapshot, Path, not_a_snapshot}}, start(Path, [])),
    ?assertError(badarg, cuckoo_filter:whereis(list)),
    %% A filter that has the name already is no excuse.
    cuckoo_filter:new(10, [{name, list}]),
    ?assertMatch({error, {bad_snapshot, _, _}}, start(Path, [])).

takes_a_file_of_any_kind_at_each_refresh(Path) ->
    publish(Path, [a]),
    {ok, Supervisor} = start(Path, []),
    Kinds = [[], [{seed, 5}, unique], [grow], [{generations, 4}], [{legacy, '1.0'}], [{false_positive_rate, 1.0e-8}]],
    [
        begin
            Keys = [{Kind, Key} || Key <- lists:seq(1, 20 * Number)],
            ok = cuckoo_filter:save(test_support:filled(100 * Number, Kind, Keys), Path),
            {ok, New} = cuckoo_filter:refresh(list),
            ?assertEqual({true, length(Keys)}, {test_support:finds_all(list, Keys), cuckoo_filter:size(New)})
        end
     || {Number, Kind} <- lists:enumerate(Kinds)
    ],
    stop(Supervisor).

needs_the_hash_function_of_its_file(Path) ->
    Hashing = [{hash_function, fun erlang:phash2/1}],
    publish(Path, [a], Hashing),
    ?assertEqual({error, {bad_snapshot, Path, hash_function_required}}, start(Path, [])),
    {ok, Supervisor} = start(Path, Hashing),
    ?assertEqual([true, false], has([a, b])),
    publish(Path, [b], Hashing),
    {ok, _} = cuckoo_filter:refresh(list),
    ?assertEqual([false, true], has([a, b])),
    stop(Supervisor).

refuses_a_hash_function_that_its_file_was_not_made_with(Path) ->
    publish(Path, [a]),
    {error, Reason} = start(Path, [{hash_function, fun erlang:phash2/1}]),
    ?assertEqual({bad_snapshot, Path, hash_function_unwanted}, Reason),
    ?assertEqual(1, mentions("leave hash_function out", [cuckoo_filter:format_error(Reason)])).

keeps_the_old_filter_if_the_new_file_is_bad(Path) ->
    publish(Path, [a]),
    {ok, Supervisor} = start(Path, [{refresh_interval, 5}]),
    {ok, Bytes} = file:read_file(Path),
    logged(fun() ->
        ok = file:write_file(Path, binary:part(Bytes, 0, byte_size(Bytes) - 1)),
        ?assertEqual({error, {bad_snapshot, Path, invalid_data_size}}, cuckoo_filter:refresh(list)),
        ok = file:delete(Path),
        ?assertEqual({error, {bad_snapshot, Path, enoent}}, cuckoo_filter:refresh(list)),
        ?assertEqual(1, mentions("was not refreshed", [next_line("no such file")]))
    end),
    ?assertEqual({[true], true}, {has([a]), cuckoo_filter:ready(list)}),
    publish(Path, [b]),
    eventually(fun() -> has([a, b]) =:= [false, true] end),
    stop(Supervisor).

warns_of_an_empty_file(Path) ->
    publish(Path, [a, b]),
    {ok, Supervisor} = start(Path, []),
    publish(Path, []),
    Lines = logged(fun() -> [{ok, _} = cuckoo_filter:refresh(list) || _ <- [1, 2]] end),
    ?assertEqual({1, 1}, {length(Lines), mentions("had 2 elements, and is now empty", Lines)}),
    stop(Supervisor).

%% Both files have the same size, and are written within a second.
loads_on_its_timer_only_what_has_changed(Path) ->
    publish(Path, [a], []),
    {ok, Supervisor} = start(Path, [{refresh_interval, 1}]),
    Handle = cuckoo_filter:whereis(list),
    ok = cuckoo_filter:add(Handle, own),
    publish(Path, [a], []),
    timer:sleep(100),
    ?assertEqual([true, true], has([a, own])),
    publish(Path, [b], []),
    eventually(fun() -> cuckoo_filter:contains_many(Handle, [a, own, b]) =:= [false, false, true] end),
    stop(Supervisor).

logs_what_its_timer_loads(Path) ->
    publish(Path, [a]),
    {ok, Supervisor} = start(Path, [{refresh_interval, 5}]),
    logged(fun() ->
        publish(Path, [a, b]),
        supervised:next_line("has loaded 2 elements")
    end),
    stop(Supervisor).

follows_the_journal_of_its_file(Path) ->
    {ok, Writer} = supervised:start([{name, writer}, {capacity, 100}, {path, Path}, journal, {on_stop, free}]),
    [{ok, ok} = {cuckoo_filter:add(writer, Key), cuckoo_filter:sync(writer)} || Key <- [a, b]],
    {ok, Supervisor} = start(Path, [{refresh_interval, 1}]),
    ?assertEqual([true, true], has([a, b])),
    {ok, ok} = {cuckoo_filter:add(writer, c), cuckoo_filter:sync(writer)},
    eventually(fun() -> has([c]) =:= [true] end),
    [stop(Each) || Each <- [Supervisor, Writer]].

keeps_its_filter_through_a_crash(Path) ->
    publish(Path, [a], []),
    {ok, Supervisor} = start(Path, [{refresh_interval, 5}]),
    ok = cuckoo_filter:add(list, own),
    supervised:kill(Supervisor),
    timer:sleep(50),
    ok = file:delete(Path),
    supervised:kill(Supervisor),
    ?assertEqual([true, true], has([a, own])),
    publish(Path, [b]),
    eventually(fun() -> has([b]) =:= [true] end),
    stop(Supervisor).

answers_a_refresh_although_it_is_killed(Path) ->
    publish(Path, [a]),
    {ok, Supervisor} = start(Path, []),
    Owner = supervised:owner(Supervisor),
    publish(Path, [b]),
    ok = sys:suspend(Owner),
    Kill = fun() ->
        eventually(fun() -> process_info(Owner, message_queue_len) =/= {message_queue_len, 0} end),
        exit(Owner, kill)
    end,
    ?assertMatch([{ok, _}, true], test_support:parallel([fun() -> cuckoo_filter:refresh(list) end, Kill])),
    ?assertEqual([false, true], has([a, b])),
    stop(Supervisor).

starts_again_from_a_changed_file(Path) ->
    Restart = fun() -> stop(element(2, {ok, _} = start(Path, []))) end,
    publish(Path, [a], []),
    cuckoo_filter:new(10, [{name, list}]),
    Restart(),
    ok = cuckoo_filter:add(list, own),
    Restart(),
    ?assertEqual([true, true], has([a, own])),
    assert_raises(badarg, 1, "source or load", fun() -> cuckoo_filter:refresh(list) end),
    publish(Path, [b]),
    Restart(),
    ?assertEqual([false, false, true], has([a, own, b])).

lets_go_of_the_old_filter(Path) ->
    publish(Path, [a]),
    {ok, Supervisor} = start(Path, [{refresh_interval, 1}]),
    [
        begin
            [Old] = test_support:parallel([fun() -> term_to_binary(cuckoo_filter_names:lookup(list)) end]),
            publish(Path, [Key]),
            eventually(fun() -> not test_support:is_alive(Old) end)
        end
     || Key <- [b, c]
    ],
    ?assertEqual([true], has([c])),
    stop(Supervisor).

leaves_another_owner_and_a_rebuild_alone(Path) ->
    publish(Path, [a]),
    {ok, Other} = supervised:start([{name, list}, {capacity, 10}]),
    ?assertEqual({error, {already_started, supervised:owner(Other)}}, start(Path, [])),
    stop(Other),
    {ok, Supervisor} = start(Path, []),
    Fill = fun(New) ->
        ?assertEqual({error, rebuilding}, cuckoo_filter:refresh(list)),
        cuckoo_filter:add(New, b)
    end,
    ?assertMatch({ok, _}, cuckoo_filter:rebuild(list, 10, Fill)),
    stop(Supervisor).

refuses_other_options_test() ->
    Spec = fun(Options) -> fun() -> cuckoo_filter:child_spec(Options#{name => n, load => "f"}) end end,
    Others = #{
        capacity => 1,
        path => "g",
        save_interval => 1,
        source => fun(_) -> ok end,
        wait => false,
        ttl => 1000,
        cluster => true,
        cluster_timeout => 1,
        on_mismatch => keep,
        unique => true,
        grow => true,
        seed => 1
    },
    [
        assert_raises(badarg, 1, "load goes only with", Spec(maps:with([Key], Others)))
     || Key <- maps:keys(Others)
    ],
    ?assertMatch(#{id := _}, (Spec(#{cluster => false, wait => true, ttl => infinity, path => undefined}))()),
    assert_raises(badarg, 1, "path must be", fun() -> cuckoo_filter:child_spec(#{name => n, load => 5}) end).
