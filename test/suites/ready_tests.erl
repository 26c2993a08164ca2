%% A filter that says it is ready is right. One table of cases runs against each way in which a filter is filled.
-module(ready_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [eventually/1, logged/1, mentions/2]).
-import(supervised, [stop/1, called/0, in_source/2, return/2]).

-define(NAME, trusted).

ready_test_() ->
    test_support:owner_tests(?NAME, [
        fun a_fill_must_add_a_key_or_say_that_there_is_none/1,
        fun a_fill_that_adds_what_others_have_added_has_worked/1,
        fun a_clear_starts_a_first_fill_again/1,
        fun every_start_calls_the_source/1,
        fun a_start_whose_source_fails_keeps_its_snapshot_and_is_unready/1,
        fun a_refused_add_makes_it_unready/1,
        fun a_log_line_has_only_the_shape_of_a_result/1,
        fun a_cluster_has_wide_fingerprints_unless_its_snapshot_has_not/1
    ]).

options(Options) ->
    maps:merge(#{name => ?NAME, capacity => 100, on_stop => free}, Options).

start(Options) ->
    {ok, Supervisor} = supervised:start(options(Options)),
    Supervisor.

await_ready() ->
    eventually(fun() -> cuckoo_filter:ready(?NAME) end).

has(Keys) ->
    cuckoo_filter:contains_many(?NAME, Keys).

%% Each way runs a fill with these options, and returns `ok' or why it has failed.
ways() ->
    Waiting = fun(Options, Fill) ->
        case supervised:start(options(Options#{source => Fill})) of
            {ok, Supervisor} -> stop(Supervisor);
            Error -> Error
        end
    end,
    NotWaiting = fun(Options, Fill) ->
        Supervisor = start(Options#{source => Fill, wait => false}),
        Owner = fun() -> map_get(owner, cuckoo_filter:info(?NAME)) end,
        eventually(fun() -> maps:with([filled_at, error], Owner()) =/= #{filled_at => undefined, error => undefined} end),
        {Error, IsReady} = {map_get(error, Owner()), cuckoo_filter:ready(?NAME)},
        stop(Supervisor),
        hd([{error, Error} || Error =/= undefined, not IsReady] ++ [ok || Error =:= undefined])
    end,
    Refreshing = fun(Options, Fill) ->
        Calls = atomics:new(1, []),
        Source = fun(F) -> hd([Fill(F) || atomics:add_get(Calls, 1, 1) > 1] ++ [ok]) end,
        Supervisor = start(Options#{source => Source}),
        Result = cuckoo_filter:refresh(?NAME),
        stop(Supervisor),
        hd([Result || element(1, Result) =:= error] ++ [ok])
    end,
    [
        {{Title, Cluster}, fun(Options, Fill) -> Way(Options#{cluster => Cluster}, Fill) end}
     || {Title, Way} <- [{waiting, Waiting}, {not_waiting, NotWaiting}, {refreshing, Refreshing}],
        Cluster <- [false, true]
    ].

a_fill_must_add_a_key_or_say_that_there_is_none(_) ->
    Returning = fun(Result) -> fun(_) -> Result end end,
    Adding = fun(Call, Key) -> fun(F) -> {done, cuckoo_filter:Call(F, Key)} end end,
    Cases =
        [{Returning(Result), ok} || Result <- [ok, [], {ok, ok}, {atomic, []}]] ++
            [{fun(F) -> {ok, F} end, ok}, {Returning(fun(_, _) -> ok end), {error, {source_failed, lazy}}}] ++
            [{Adding(Call, 1), ok} || Call <- [add, add_new, add_hash]] ++
            [{Adding(Call, [1]), ok} || Call <- [add_many, add_new_many]] ++
            [
                {Fill, {error, {source_failed, {added_nothing, Result}}}}
             || {Fill, Result} <- [
                    {Returning([a]), [a]},
                    {Returning({ok, #{status => 404}}), {ok, #{status => 404}}},
                    {Returning(nil), nil},
                    {Adding(add_many, []), {done, ok}},
                    {Adding(contains, 1), {done, false}}
                ]
            ],
    [
        ?assertEqual({Title, Expected}, {Title, Way(Options, Fill)})
     || {Title, Way} <- ways(), Options <- [#{}, #{hash_function => fun erlang:phash2/1}], {Fill, Expected} <- Cases
    ].

%% The source's own add changes nothing, and an add by name is not the source's.
a_fill_that_adds_what_others_have_added_has_worked(_) ->
    Both = fun(F) -> [cuckoo_filter:add(Each, a) || Each <- [?NAME, F]] end,
    ByName = fun(_) -> [cuckoo_filter:add(?NAME, a)] end,
    [
        ?assertEqual(
            {Title, [ok, {error, {source_failed, {added_nothing, [ok]}}}]},
            {Title, [Way(#{unique => true}, Fill) || Fill <- [Both, ByName]]}
        )
     || {{How, _} = Title, Way} <- ways(), How =/= waiting
    ].

a_clear_starts_a_first_fill_again(_) ->
    [
        begin
            Supervisor = start(#{source => supervised:source(), wait => false, cluster => Cluster}),
            Call = called(),
            [ok, ok] = [in_source(Call, fun(F) -> cuckoo_filter:add(F, row) end), cuckoo_filter:add(?NAME, own)],
            ok = cuckoo_filter:clear(?NAME),
            return(Call, fun() -> ok end),
            Again = called(),
            ?assertNot(cuckoo_filter:ready(?NAME)),
            ok = in_source(Again, fun(F) -> cuckoo_filter:add(F, row) end),
            return(Again, fun() -> ok end),
            await_ready(),
            ?assertEqual([true, false], has([row, own])),
            stop(Supervisor)
        end
     || Cluster <- [false, true]
    ].

%% Each owner finds what the one before it has left: a snapshot, or the filter itself.
found(Path) ->
    [
        #{path => Path, refresh_interval => 3600000},
        #{path => <<Path/binary, "-shared">>, cluster => true},
        #{on_stop => keep},
        #{on_stop => keep, cluster => true}
    ].

every_start_calls_the_source(Path) ->
    [
        begin
            Rows = ets:new(rows, [public]),
            Options = Found#{source => fun(F) -> cuckoo_filter:add_many(F, ets:tab2list(Rows)) end},
            [
                begin
                    ets:insert(Rows, {Row}),
                    Supervisor = start(Options),
                    ?assertEqual({Found, true, [true]}, {Found, cuckoo_filter:ready(?NAME), has([{Row}])}),
                    ets:insert(Rows, {-Row}),
                    supervised:kill(Supervisor),
                    await_ready(),
                    ?assertEqual({Found, [false]}, {Found, has([{-Row}])}),
                    stop(Supervisor)
                end
             || Row <- [1, 2, 3]
            ],
            test_support:explain(fun() -> cuckoo_filter:unregister(?NAME) end)
        end
     || Found <- found(Path)
    ].

a_start_whose_source_fails_keeps_its_snapshot_and_is_unready(Path) ->
    [
        begin
            IsUp = atomics:new(1, []),
            Source = fun(F) -> hd([cuckoo_filter:add(F, new) || atomics:get(IsUp, 1) =:= 1] ++ [{ok, <<"404">>}]) end,
            _ = [file:delete(File) || #{path := File} <- [Found]],
            stop(start(Found#{source => {cuckoo_filter, add, [old]}})),
            Supervisor = start(Found#{source => Source, wait => Waits}),
            Handle = cuckoo_filter:whereis(?NAME),
            ok = cuckoo_filter:add(?NAME, own),
            [
                ?assertEqual({ok, true}, {cuckoo_filter:sync(?NAME), is_saved(File, [old, own])})
             || #{path := File} <- [Found]
            ],
            supervised:kill(Supervisor),
            timer:sleep(20),
            ?assertEqual({Found, [false, false]}, {Found, [cuckoo_filter:ready(Each) || Each <- [?NAME, Handle]]}),
            ?assertEqual([true, true, false], has([old, own, new])),
            atomics:put(IsUp, 1, 1),
            await_ready(),
            ?assertEqual({true, [false, true]}, {
                cuckoo_filter:ready(Handle), cuckoo_filter:contains_many(Handle, [old, new])
            }),
            stop(Supervisor),
            test_support:explain(fun() -> cuckoo_filter:unregister(?NAME) end)
        end
     || Found <- found(Path), Waits <- [true, false]
    ].

is_saved(Path, Keys) ->
    test_support:finds_all(element(2, cuckoo_filter:load(Path)), Keys).

a_refused_add_makes_it_unready(_) ->
    Overfilled = fun(Options) ->
        Supervisor = start(Options),
        {error, _} = cuckoo_filter:add_many(?NAME, lists:seq(1, 1000)),
        {Supervisor, cuckoo_filter:ready(?NAME)}
    end,
    Source = fun(_) -> ok end,
    [
        begin
            {Supervisor, false} = Overfilled(#{source => Source}),
            supervised:kill(Supervisor),
            ok = cuckoo_filter:clear(?NAME),
            ?assertNot(cuckoo_filter:ready(cuckoo_filter:whereis(?NAME))),
            {ok, _} = Mend(),
            ?assert(cuckoo_filter:ready(?NAME)),
            stop(Supervisor)
        end
     || Mend <- [fun() -> cuckoo_filter:refresh(?NAME) end, fun() -> cuckoo_filter:rebuild(?NAME, 2000, Source) end]
    ],
    [
        begin
            {Supervisor, IsReady} = Overfilled(Options),
            ?assertEqual({true, ok}, {IsReady, stop(Supervisor)})
        end
     || Options <- [#{}, #{source => Source, ttl => 60000}]
    ].

a_log_line_has_only_the_shape_of_a_result(_) ->
    Page = {{"HTTP/1.1", 404, "Not Found"}, [{"set-cookie", "private"}], <<"private">>},
    [
        begin
            Lines = logged(fun() -> {error, _} = supervised:start(options(#{source => fun(_) -> {Tag, Page} end})) end),
            ?assertEqual({1, 0}, {mentions(",404,", Lines), mentions("private", Lines)})
        end
     || Tag <- [ok, error]
    ].

a_cluster_has_wide_fingerprints_unless_its_snapshot_has_not(Path) ->
    Info = fun(Options) ->
        Supervisor = start(Options),
        ok = cuckoo_filter:add_many(?NAME, lists:seq(1, 100)),
        Found = cuckoo_filter:info(?NAME),
        stop(Supervisor),
        Found
    end,
    ?assertMatch(#{fingerprint_size := 32}, Info(#{cluster => true})),
    ?assertMatch(#{false_positive_rate := Rate} when Rate < 2.0e-9, Info(#{cluster => true, compact => true})),
    ?assertMatch(#{fingerprint_size := 13}, Info(#{cluster => true, false_positive_rate => 0.001})),
    [
        begin
            _ = file:delete(Path),
            #{fingerprint_size := Narrow} = Info(Options#{path => Path, unique => true}),
            ?assertMatch(#{fingerprint_size := Narrow, size := 100}, Info(Options#{path => Path, cluster => true}))
        end
     || Options <- [#{}, #{compact => true}, #{grow => true}, #{ttl => 60000}]
    ].
