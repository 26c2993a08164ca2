%% An owner that calls its source by itself: with `wait: false', and on a `refresh_interval'.
-module(refresh_tests).

-include_lib("eunit/include/eunit.hrl").
-include("../../src/cuckoo_filter_internal.hrl").

-import(test_support, [assert_raises/4, eventually/1, finds_all/2, logged/1, mentions/2]).
-import(supervised, [stop/1, called/0, in_source/2, return/2, fill/1, next_line/1]).

not_waiting_test_() ->
    test_support:owner_tests(fed, [
        fun keeps_every_write_through_failures_and_kills/1,
        fun stores_each_add_that_races_with_an_attempt_once/1,
        fun loses_no_add_that_outlasts_an_attempt/1,
        fun repeats_a_delete_only_of_what_was_written/1,
        fun an_add_in_the_middle_of_a_delete_is_kept/1,
        fun a_writer_stops_waiting_for_a_fill_that_has_lost_its_name/1,
        fun a_window_expires_during_its_fill/1,
        fun pauses_longer_after_each_failure/1,
        fun saves_nothing_before_it_is_filled/1,
        fun stops_at_once_and_leaves_no_file/1,
        fun refresh_makes_an_attempt_and_rebuild_is_refused/1,
        fun another_owner_finishes_the_fill/1,
        fun a_source_that_does_not_fit_is_logged/1
    ]).

timer_test_() ->
    test_support:owner_tests(fed, [
        fun refreshes_again_and_again_beside_its_saves/1,
        fun counts_from_the_end_of_any_refresh/1,
        fun keeps_the_old_filter_after_a_failure/1,
        fun refreshes_at_once_if_it_was_killed_in_one/1,
        fun a_fill_has_ended_as_soon_as_its_kill_is_sent/1,
        fun warns_when_a_fill_leaves_next_to_nothing/1
    ]).

start(Options) ->
    Defaults = #{name => fed, capacity => 2000, source => supervised:source()},
    {ok, Supervisor} = supervised:start(maps:merge(Defaults, Options)),
    Supervisor.

%% Its first fill adds `first'.
start_filled(Options) ->
    Supervisor = start(Options#{wait => false}),
    fill([first]),
    await_ready(),
    Supervisor.

await_ready() ->
    eventually(fun() -> cuckoo_filter:ready(fed) end).

has(Keys) ->
    cuckoo_filter:contains_many(fed, Keys).

fail(Call) ->
    return(Call, fun() -> {error, down} end).

is_called_within(Time) ->
    receive
        {called, _} = Called -> (self() ! Called) =:= Called
    after Time -> false
    end.

%%% wait: false

%% The source's keys fill most of the filter, so they would not fit twice.
keeps_every_write_through_failures_and_kills(_) ->
    Kinds = [
        #{},
        #{unique => true},
        #{compact => true},
        #{capacity => 100, grow => true},
        #{capacity => 100, grow => 2000, unique => true},
        #{ttl => 60000},
        #{capacity => 100, ttl => 60000, grow => true},
        #{legacy => '1.0'},
        #{seed => random, false_positive_rate => 1.0e-8},
        #{hash_function => fun(Key) -> binary:decode_unsigned(erlang:md5(term_to_binary(Key))) end}
    ],
    lists:foreach(fun keeps_every_write/1, Kinds).

keeps_every_write(Kind) ->
    Rows = lists:seq(1, 1500),
    Supervisor = start(Kind#{wait => false, on_stop => free}),
    Handle = cuckoo_filter:whereis(fed),
    Attempt = fun(Round, End) ->
        Call = called(),
        ok = cuckoo_filter:add_many(Handle, [{Round, Key} || Key <- lists:seq(1, 100)]),
        ok = in_source(Call, fun(New) -> cuckoo_filter:add_many(New, Rows) end),
        [ok, ok] = [cuckoo_filter:delete(fed, {Round, 1}) | cuckoo_filter:delete_many(Handle, [{Round, 2}])],
        ?assertEqual([false, false], [cuckoo_filter:ready(Each) || Each <- [fed, Handle]]),
        End(Call)
    end,
    Attempt(1, fun fail/1),
    Attempt(2, fun(_) -> supervised:kill(Supervisor) end),
    Attempt(3, fun(Call) -> return(Call, fun() -> ok end) end),
    await_ready(),
    Written = [{Round, Key} || Round <- [1, 2, 3], Key <- lists:seq(3, 100)],
    ?assert(cuckoo_filter:ready(Handle) andalso finds_all(Handle, Rows ++ Written), Kind),
    ?assertEqual([false], lists:usort(has([{Round, Key} || Round <- [1, 2, 3], Key <- [1, 2]])), Kind),
    ?assert(cuckoo_filter:size(fed) =< length(Rows ++ Written), Kind),
    stop(Supervisor).

stores_each_add_that_races_with_an_attempt_once(_) ->
    Source = fun(_) -> hd([ok || get(is_up) =:= true] ++ [error]) end,
    Supervisor = start(#{wait => false, capacity => 1000, grow => true, fingerprint_size => 32, source => Source}),
    Write = fun(Add) ->
        fun() -> lists:append([Keys || N <- lists:seq(1, 5000), Keys <- [[{self(), N}]], Add(Keys) =:= ok]) end
    end,
    Writers = [
        Write(fun([Key]) -> cuckoo_filter:add(fed, Key) end), Write(fun(Keys) -> cuckoo_filter:add_many(fed, Keys) end)
    ],
    Attempts = fun() ->
        [cuckoo_filter:refresh(fed) || _ <- lists:seq(1, 20)],
        put(is_up, true),
        eventually(fun() -> element(1, cuckoo_filter:refresh(fed)) =:= ok end),
        []
    end,
    Added = lists:append(test_support:parallel([Attempts | Writers ++ Writers])),
    ?assertEqual({20000, true, true}, {length(Added), cuckoo_filter:ready(fed), finds_all(fed, Added)}),
    ?assertEqual(20000, cuckoo_filter:size(fed)),
    stop(Supervisor).

%% The whole attempt falls between looking up the name and writing. A shared part is hashed each time that it occurs.
loses_no_add_that_outlasts_an_attempt(_) ->
    Heavy = fun() -> lists:foldl(fun(_, Part) -> {Part, Part} end, a, lists:seq(1, 21)) end,
    outlast(#{}, fun(Call) -> cuckoo_filter:Call(fed, Heavy()) end, add, contains),
    Slow = fun(Key) -> timer:sleep(30) =:= ok andalso Key end,
    outlast(#{hash_function => Slow}, fun(Call) -> cuckoo_filter:Call(fed, [1]) end, add_many, contains_many).

outlast(Options, Call, Add, Contains) ->
    Supervisor = start(Options#{wait => false, on_stop => free}),
    fail(called()),
    eventually(fun() -> not cuckoo_filter_rebuild:is_running(fed) end),
    spawn(fun() -> timer:sleep(2) =:= ok andalso cuckoo_filter:refresh(fed) end),
    Adder = spawn_link(fun() -> ok = Call(Add) end),
    fill([]),
    eventually(fun() -> cuckoo_filter:ready(fed) andalso not is_process_alive(Adder) end),
    ?assertEqual({[true], 1}, {lists:flatten([Call(Contains)]), cuckoo_filter:size(fed)}),
    stop(Supervisor).

%% With this hash function all keys look alike.
repeats_a_delete_only_of_what_was_written(_) ->
    Supervisor = start(#{wait => false, hash_function => fun(_) -> 0 end}),
    Voided = called(),
    {ok, ok} = {cuckoo_filter:add(fed, own), cuckoo_filter:clear(fed)},
    return(Voided, fun() -> ok end),
    Call = called(),
    ok = in_source(Call, fun(New) -> cuckoo_filter:add(New, row) end),
    ?assertEqual({error, not_found}, cuckoo_filter:delete(fed, other_row)),
    return(Call, fun() -> ok end),
    await_ready(),
    ?assertEqual(1, cuckoo_filter:count(fed, row)),
    stop(Supervisor).

%% The hash function runs before each step of the delete, and adds the key as soon as a step has removed it.
an_add_in_the_middle_of_a_delete_is_kept(_) ->
    Hash = fun(Key) ->
        erase(is_deleting) =:= true andalso
            put(is_deleting, cuckoo_filter:add_new(fed, Key) =/= ok orelse put(was_added, true)),
        Key
    end,
    Supervisor = start(#{wait => false, unique => true, hash_function => Hash}),
    Call = called(),
    ok = cuckoo_filter:add(fed, 1),
    put(is_deleting, true),
    ok = cuckoo_filter:delete(fed, 1),
    erase(is_deleting),
    return(Call, fun() -> ok end),
    await_ready(),
    ?assert(get(was_added) =/= true orelse cuckoo_filter:contains(fed, 1)),
    stop(Supervisor).

%% This process stands in for a builder that has not made its copy yet.
a_writer_stops_waiting_for_a_fill_that_has_lost_its_name(_) ->
    Old = cuckoo_filter:new(10, [{name, fed}]),
    State = atomics:new(2, []),
    ok = cuckoo_filter_registrar:start(#rebuild{old = Old, new = Old, builder = self(), state = State}),
    Free = fun() -> eventually(fun() -> cuckoo_filter:contains(Old, a) end) andalso cuckoo_filter:unregister(fed) end,
    ?assertEqual([ok, ok], test_support:parallel([fun() -> cuckoo_filter:add(fed, a) end, Free])).

a_window_expires_during_its_fill(_) ->
    Supervisor = start(#{wait => false, ttl => 70}),
    Call = called(),
    ok = cuckoo_filter:add(fed, early),
    eventually(fun() -> not in_source(Call, fun(New) -> cuckoo_filter:contains(New, early) end) end),
    return(Call, fun() -> ok end),
    await_ready(),
    ?assertEqual([false], has([early])),
    stop(Supervisor).

pauses_longer_after_each_failure(_) ->
    Failures = [
        {fun() -> {error, down} end, "in 100 ms. The source failed: down."},
        {fun() -> error(broken) end, "in 200 ms. The source failed:\nexception error: broken"},
        {fun() -> exit(self(), lost_connection) end, "in 400 ms. The source failed: lost_connection."},
        {fun() -> fun(_, _) -> ok end end, "in 800 ms. The source added nothing, and returned a stream"}
    ],
    logged(fun() ->
        Supervisor = start(#{wait => false}),
        ok = cuckoo_filter:add(fed, own),
        [
            begin
                return(called(), Fail),
                ?assertEqual(1, mentions(Words, [next_line("has not been filled")]), Words)
            end
         || {Fail, Words} <- Failures
        ],
        ?assertNot(is_called_within(400)),
        stop(Supervisor)
    end),
    ?assertEqual([25600, 30000, 30000], [cuckoo_filter_fill:pause(Last) || Last <- [12800, 25600, 30000]]).

saves_nothing_before_it_is_filled(Path) ->
    [
        begin
            Options = #{wait => false, path => Path, refresh_interval => 3600000, on_stop => free},
            First = start(Options#{journal => HasJournal, save_interval => 1}),
            ok = cuckoo_filter:add(fed, own),
            ?assertEqual({error, not_ready}, cuckoo_filter:sync(fed)),
            ?assertEqual({ok, ["f.lock"]}, file:list_dir(filename:dirname(Path))),
            ?assertEqual({error, not_ready}, cuckoo_filter:save(fed, <<Path/binary, "-backup">>)),
            test_support:assert_raises(badarg, 1, "first fill", fun() -> cuckoo_filter:export(fed) end),
            fill([row]),
            await_ready(),
            {ok, ok} = {cuckoo_filter:sync(fed), cuckoo_filter:add(fed, later)},
            ok = cuckoo_filter:sync(fed),
            ?assert(finds_all(element(2, cuckoo_filter:load(Path)), [own, row, later])),
            stop(First),
            ok = file:delete(Path)
        end
     || HasJournal <- [false, true]
    ].

stops_at_once_and_leaves_no_file(Path) ->
    Supervisor = start(#{wait => false, path => Path, refresh_interval => 3600000, on_stop => free}),
    Call = called(),
    in_source(Call, fun(_) -> process_flag(trap_exit, true) end),
    ?assertEqual([], logged(fun() -> stop(Supervisor) end)),
    eventually(fun() -> not is_process_alive(Call) end),
    ?assertError(badarg, cuckoo_filter:whereis(fed)),
    ?assertNot(filelib:is_file(Path)).

refresh_makes_an_attempt_and_rebuild_is_refused(_) ->
    Source = fun(New) -> hd([cuckoo_filter:add(New, row) || get(is_up) =:= true] ++ [error]) end,
    Supervisor = start(#{wait => false, source => Source}),
    ok = cuckoo_filter:add(fed, own),
    ?assertEqual({error, rebuilding}, cuckoo_filter:rebuild(fed, 10, fun(_) -> ok end)),
    put(is_up, true),
    eventually(fun() -> cuckoo_filter:refresh(fed) =/= {error, rebuilding} end),
    ?assertEqual({true, [true, true]}, {cuckoo_filter:ready(fed), has([own, row])}),
    stop(Supervisor).

another_owner_finishes_the_fill(_) ->
    [
        begin
            stop(start(#{wait => false, unique => true, source => fun(_) -> error end})),
            ok = cuckoo_filter:add(fed, own),
            Down = Options#{name => fed, capacity => 2000, unique => true, source => fun(_) -> error end},
            Options =:= #{} andalso ?assertEqual({error, {source_failed, error}}, supervised:start(Down)),
            Supervisor = start(maps:merge(Down#{source := fun(New) -> cuckoo_filter:add(New, row) end}, Options)),
            ?assertEqual({true, [true, HasRow]}, {cuckoo_filter:ready(fed), has([own, row])}),
            stop(Supervisor),
            cuckoo_filter:unregister(fed)
        end
     || {Options, HasRow} <- [{#{}, true}, {#{cluster => true}, true}, {#{source => undefined}, false}]
    ].

a_source_that_does_not_fit_is_logged(_) ->
    logged(fun() ->
        Supervisor = start(#{wait => false, source => fun(New) -> cuckoo_filter:add_many(New, lists:seq(1, 3000)) end}),
        ?assertEqual(1, mentions("The source had more elements than fit", [next_line("has not been filled")])),
        ?assertEqual({false, 0}, {cuckoo_filter:ready(fed), cuckoo_filter:size(fed)}),
        stop(Supervisor)
    end).

%%% refresh_interval

refreshes_again_and_again_beside_its_saves(Path) ->
    Supervisor = start_filled(#{refresh_interval => 1, path => Path, ttl => 60000, grow => true}),
    Handle = cuckoo_filter:whereis(fed),
    [
        begin
            Call = called(),
            [Old] = test_support:parallel([fun() -> term_to_binary(cuckoo_filter_names:lookup(fed)) end]),
            {ok, ok} = {cuckoo_filter:add_many(Handle, [{own, Row}]), cuckoo_filter:sync(fed)},
            ok = in_source(Call, fun(New) -> cuckoo_filter:add(New, Row) end),
            return(Call, fun() -> ok end),
            eventually(fun() -> garbage_collect() andalso not test_support:is_alive(Old) end),
            ok = cuckoo_filter:sync(fed),
            [
                ?assertEqual([false, true, true], cuckoo_filter:contains_many(Each, [first, Row, {own, Row}]))
             || Each <- [Handle, element(2, cuckoo_filter:load(Path))]
            ]
        end
     || Row <- [a, b, c]
    ],
    stop(Supervisor).

%% The timer first fires during the caller's refresh.
counts_from_the_end_of_any_refresh(_) ->
    Supervisor = start_filled(#{refresh_interval => 300}),
    spawn(fun() -> cuckoo_filter:refresh(fed) end),
    Call = called(),
    ?assertNot(is_called_within(500)),
    Ended = erlang:monotonic_time(millisecond),
    return(Call, fun() -> error end),
    called(),
    ?assert(erlang:monotonic_time(millisecond) - Ended >= 300),
    stop(Supervisor).

keeps_the_old_filter_after_a_failure(_) ->
    Supervisor = start_filled(#{refresh_interval => 1}),
    logged(fun() ->
        fail(called()),
        ?assertEqual(1, mentions("The source failed: down.", [next_line("was not refreshed")])),
        Call = called(),
        ?assertEqual({true, [true]}, {cuckoo_filter:ready(fed), has([first])}),
        cuckoo_filter:register(fed, cuckoo_filter:new(10)),
        return(Call, fun() -> ok end),
        next_line("Its name was freed, or given to another filter")
    end),
    fill([second]),
    eventually(fun() -> has([first, second]) =:= [false, true] end),
    stop(Supervisor).

refreshes_at_once_if_it_was_killed_in_one(_) ->
    Supervisor = start_filled(#{refresh_interval => 60000}),
    Caller = spawn(fun() -> cuckoo_filter:refresh(fed) end),
    Caller = called(),
    exit(Caller, kill),
    supervised:kill(Supervisor),
    ?assertEqual([true], has([first])),
    fill([second]),
    eventually(fun() -> has([first, second]) =:= [false, true] end),
    stop(Supervisor).

%% The fill's scheduler is asleep, so an owner could restart before the kill has taken effect.
a_fill_has_ended_as_soon_as_its_kill_is_sent(_) ->
    Source = supervised:source(),
    Fill = fun() -> cuckoo_filter_fill:from_source(fed, Source, cuckoo_filter:new(1)) end,
    [
        begin
            Call = spawn_opt(Fill, [{scheduler, erlang:system_info(schedulers_online)}]),
            Call = called(),
            ?assertEqual(0, cuckoo_filter_fill:since_last(fed, 60000)),
            timer:sleep(1),
            exit(Call, kill),
            ?assertEqual(60000, cuckoo_filter_fill:since_last(fed, 60000))
        end
     || _ <- lists:seq(1, 100)
    ].

%% A write that is repeated in the new filter does not hide that the fill has added nothing.
warns_when_a_fill_leaves_next_to_nothing(_) ->
    _ = test_support:filled(10, [{name, fed}], [a]),
    Rebuild = fun() -> {ok, _} = cuckoo_filter:rebuild(fed, 10, fun(_) -> cuckoo_filter:add(fed, meanwhile) end) end,
    ?assertEqual(1, mentions("had 1 elements, and is now empty", logged(Rebuild))),
    ok = cuckoo_filter:clear(fed),
    ?assertEqual([], logged(Rebuild)),
    Fill = fun(Keys) ->
        logged(fun() -> cuckoo_filter:rebuild(fed, 500, fun(F) -> cuckoo_filter:add_many(F, Keys) end) end)
    end,
    ?assertEqual({[], []}, {Fill(lists:seq(1, 500)), Fill(lists:seq(1, 400))}),
    ?assertEqual(1, mentions("had 400 elements, and has only 2", Fill([<<"<html>">>, <<"503">>]))).

bad_options_are_raised_by_child_spec_test() ->
    [
        assert_raises(badarg, 1, Words, fun() -> cuckoo_filter:child_spec(Options#{name => n, capacity => 1}) end)
     || {Words, Options} <- [
            {"refresh_interval needs the option source or load", #{refresh_interval => 1}},
            {"refresh_interval must be", #{refresh_interval => 0, source => fun(_) -> ok end}},
            {"wait must be", #{wait => 5}}
        ]
    ].
