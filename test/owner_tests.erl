%% The supervised owner.
-module(owner_tests).

-include_lib("eunit/include/eunit.hrl").

-export([init/1, log/2]).

-import(test_support, [assert_raises/4, eventually/1, filled/2, finds_all/2]).

init(Options) ->
    {ok, {#{intensity => 10}, [cuckoo_filter:child_spec(Options)]}}.

%% A logger handler.
log(#{msg := {Format, Args}}, #{config := Pid}) when is_list(Format) ->
    Pid ! {logged, lists:flatten(io_lib:format(Format, Args))};
log(_, _) ->
    ok.

start(Path, Options) ->
    supervisor:start_link(?MODULE, Options ++ [{name, owned}, {capacity, 100}, {path, Path}]).

owner(Supervisor) ->
    [{{cuckoo_filter, owned}, Pid, worker, _}] = supervisor:which_children(Supervisor),
    Pid.

stop(Supervisor) ->
    gen_server:stop(Supervisor).

is_saved(Path, Elements) ->
    case cuckoo_filter:load(Path) of
        {ok, F} -> finds_all(F, Elements);
        {error, enoent} -> false
    end.

refusal(Path, Options) ->
    {error, {shutdown, {failed_to_start_child, _, Reason}}} = start(Path, Options),
    Reason.

owner_test_() ->
    test_support:owner_tests(owned, [
        fun saves_at_shutdown_and_loads_at_start/1,
        fun saves_on_the_interval/1,
        fun keeps_the_live_filter_after_a_crash/1,
        fun leaves_a_damaged_snapshot_alone/1,
        fun leaves_a_snapshot_with_other_options_alone/1,
        fun does_not_adopt_a_filter_with_other_options/1,
        fun logs_a_failed_save_and_tries_again/1
    ]).

saves_at_shutdown_and_loads_at_start(Path) ->
    Options = [{seed, random}, {grow, true}, {hash_function, fun erlang:phash2/1}],
    {ok, First} = start(Path, Options),
    ok = cuckoo_filter:add_many(owned, lists:seq(1, 1000)),
    stop(First),
    cuckoo_filter:unregister(owned),
    {ok, Second} = start(Path, Options),
    %% No call passes through the owner.
    sys:suspend(owner(Second)),
    ?assert(finds_all(owned, lists:seq(1, 1000))),
    stop(Second).

saves_on_the_interval(Path) ->
    {ok, Supervisor} = start(Path, [{save_interval, 5}]),
    [?assert(cuckoo_filter:add(owned, E) =:= ok andalso eventually(fun() -> is_saved(Path, [E]) end)) || E <- [a, b]],
    stop(Supervisor).

keeps_the_live_filter_after_a_crash(Path) ->
    {ok, Supervisor} = start(Path, []),
    Live = cuckoo_filter:whereis(owned),
    ok = cuckoo_filter:save(owned, Path),
    ok = cuckoo_filter:add(owned, newer),
    Crashed = owner(Supervisor),
    exit(Crashed, kill),
    eventually(fun() -> is_pid(owner(Supervisor)) andalso owner(Supervisor) =/= Crashed end),
    ?assertEqual(Live, cuckoo_filter:whereis(owned)),
    stop(Supervisor),
    ?assert(is_saved(Path, [newer])).

leaves_a_damaged_snapshot_alone(Path) ->
    ok = filelib:ensure_dir(Path),
    Damaged = binary:part(cuckoo_filter:export(filled(100, [a])), 0, 100),
    ok = file:write_file(Path, Damaged),
    ?assertEqual({bad_snapshot, Path, invalid_data_size}, refusal(Path, [])),
    ?assertError(badarg, cuckoo_filter:whereis(owned)),
    _ = cuckoo_filter:new(100, [{name, owned}]),
    ?assertEqual({bad_snapshot, Path, invalid_data_size}, refusal(Path, [])),
    ?assertEqual({ok, Damaged}, file:read_file(Path)).

leaves_a_snapshot_with_other_options_alone(Path) ->
    ok = filelib:ensure_dir(Path),
    ok = cuckoo_filter:save(filled(100, [a]), Path),
    [
        ?assertEqual({bad_snapshot, Path, {options_differ, [Difference]}}, refusal(Path, [Option]))
     || {Option, Difference} <- [
            {{capacity, 200}, {capacity, 200, 100}},
            {{seed, 1}, {seed, 1, 0}},
            {{false_positive_rate, 0.1}, {fingerprint_size, 8, 16}},
            {{grow, true}, {grow, true, false}},
            {{hash_function, fun erlang:phash2/1}, {hash_function, custom, builtin}}
        ]
    ],
    ?assert(is_saved(Path, [a])).

does_not_adopt_a_filter_with_other_options(Path) ->
    _ = cuckoo_filter:new(5, [{name, owned}]),
    ?assertEqual({name_taken, owned, {options_differ, [{capacity, 100, 5}]}}, refusal(Path, [])).

logs_a_failed_save_and_tries_again(Path) ->
    ok = logger:add_handler(?MODULE, ?MODULE, #{config => self()}),
    {ok, Supervisor} = start(Path, [{save_interval, 5}]),
    Owner = owner(Supervisor),
    ok = file:rename(filename:dirname(Path), <<(filename:dirname(Path))/binary, "-moved">>),
    receive
        {logged, Text} -> ?assertNotEqual(nomatch, string:find(Text, "no such file or directory"))
    end,
    ok = logger:remove_handler(?MODULE),
    ok = cuckoo_filter:add(owned, a),
    ok = filelib:ensure_dir(Path),
    eventually(fun() -> is_saved(Path, [a]) end),
    ?assertEqual(Owner, owner(Supervisor)),
    stop(Supervisor).

bad_options_are_raised_by_child_spec_test() ->
    [
        assert_raises(badarg, 1, Words, fun() -> cuckoo_filter:child_spec(Options) end)
     || {Words, Options} <- [
            {"name", #{capacity => 1}},
            {"capacity", #{name => n}},
            {"save_interval", #{name => n, capacity => 1, save_interval => 0}},
            {"ttl", #{name => n, capacity => 1, ttl => 0}},
            {"cannot grow", #{name => n, capacity => 1, ttl => 1, grow => true}},
            {"path", #{name => n, capacity => 1, path => 5}},
            {"bucket_size", #{name => n, capacity => 1, bucket_size => 0}}
        ]
    ].
