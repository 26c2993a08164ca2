%% A named filter's life, at random. Writers commit a row, add its key, and record each `ok'.
%% Meanwhile the filter is rebuilt, saved and rotated, and processes are killed: at random moments,
%% and just as they change a name. The seed fixes the steps, though not how they interleave.
-module(chaos).

-include_lib("stdlib/include/assert.hrl").

-export([steps/0, life/2, in_vms/1, soak/1, ours/0, kill/1, pick/1, init/1]).

-define(NAME, chaotic).
-define(STEPS, 30).
-define(MOST_ROWS, 60000).
-define(GENERATIONS, 4).

-record(life, {rows, acked, filters, rotations, supervisor, writers, path}).

shapes() ->
    [
        [],
        [unique],
        [grow],
        [{generations, ?GENERATIONS}],
        [unique, {ttl, 3600000}, {generations, ?GENERATIONS}],
        [grow, {generations, ?GENERATIONS}],
        [grow, unique, {ttl, 3600000}, {generations, ?GENERATIONS}]
    ].

steps() ->
    [
        rebuild,
        fail_a_fill,
        kill_a_builder,
        kill_at_a_change,
        kill_both_at_a_change,
        kill_a_writer,
        kill_ours,
        save,
        rotate,
        merge
    ].

%% Runs it in a VM that has `global', and in one that has none.
in_vms(Fun) ->
    [test_support:in_vm(Setup, Fun) || Setup <- ["", "export ERL_FLAGS='-kernel start_distribution false'"]].

%% A cluster's life takes that long, and a named filter's a fifth as long again.
soak(Seconds) ->
    Totals = in_vms(fun() -> soak(erlang:monotonic_time(second) + Seconds div 10, 1, 0) end),
    [
        io:format("~b lives, ~b acknowledged adds: nothing lost, stuck or leaked~n", [Lives, Adds])
     || {Lives, Adds} <- Totals
    ],
    io:format("~b lives of a cluster: nothing lost, undone or stuck~n", [
        soak_a_cluster(erlang:monotonic_time(second) + Seconds, 1)
    ]).

soak_a_cluster(Deadline, Seed) ->
    io:format("A cluster's life, with seed ~b~n", [Seed]),
    chaos_cluster:life(Seed, 12),
    case erlang:monotonic_time(second) < Deadline of
        true -> soak_a_cluster(Deadline, Seed + 1);
        false -> Seed
    end.

soak(Deadline, Seed, Adds) ->
    case erlang:monotonic_time(second) < Deadline of
        true -> soak(Deadline, Seed + 1, Adds + life(Seed, steps()));
        false -> {Seed - 1, Adds}
    end.

init(Options) ->
    {ok, {#{intensity => 1000}, [cuckoo_filter:child_spec(Options)]}}.

%% Returns how many adds were acknowledged.
life(Seed, Steps) ->
    ok = cuckoo_filter_app:ensure_started(),
    Before = processes(),
    [{Adds, Filters}] = test_support:in_folder(fun(Folder) ->
        test_support:parallel([fun() -> live(Seed, Steps, Folder) end])
    end),
    Leaked = fun() -> processes() -- [whereis(cuckoo_filter_registrar) | Before] end,
    ?assert(soon(fun() -> Leaked() =:= [] end), {Seed, leaked, Leaked()}),
    ?assert(soon(fun() -> not lists:any(fun test_support:is_alive/1, Filters) end), {Seed, leaked_a_filter}),
    Adds.

live(Seed, Steps, Folder) ->
    rand:seed(exsss, Seed),
    Path = filename:join(Folder, "f"),
    Shape = lists:nth(Seed rem length(shapes()) + 1, shapes()),
    Capacity =
        case lists:member(grow, Shape) of
            true -> 1000;
            false -> 2 * ?MOST_ROWS
        end,
    Options = [
        {name, ?NAME}, {capacity, Capacity}, {fingerprint_size, 32}, {path, Path}, {save_interval, 10}, {on_stop, free}
    ],
    {ok, Supervisor} = supervisor:start_link(?MODULE, Options ++ Shape),
    [Rows, Acked, Filters] = [ets:new(?MODULE, [public, {write_concurrency, true}]) || _ <- [1, 2, 3]],
    Born = #life{
        rows = Rows,
        acked = Acked,
        filters = Filters,
        rotations = atomics:new(1, []),
        supervisor = Supervisor,
        path = Path
    },
    Last = lists:foldl(
        fun(_, Life) ->
            Step = pick(Steps),
            Next = step(Step, Life),
            ?assertEqual({Seed, Step, []}, {Seed, Step, missing(?NAME, Next)}),
            Next
        end,
        Born#life{writers = [writer(Born) || _ <- [1, 2, 3]]},
        lists:seq(1, ?STEPS)
    ),
    lists:foreach(fun kill/1, Last#life.writers),
    ?assertMatch({Seed, {ok, _}}, {Seed, rebuild(Last)}),
    _ = sys:get_state(owner(Last)),
    gen_server:stop(Supervisor),
    ?assertError(badarg, cuckoo_filter:whereis(?NAME)),
    {ok, Saved} = cuckoo_filter:load(Path),
    ?assertEqual({Seed, []}, {Seed, missing(Saved, Last)}),
    {ets:info(Acked, size), [Filter || {Filter} <- ets:tab2list(Filters)]}.

step(rebuild, Life) ->
    ?assertMatch({ok, _}, rebuild(Life)),
    Life;
step(fail_a_fill, Life) ->
    Failure = pick([error, {error, not_found}, {error, step, why, #{}}, {aborted, x}, {badrpc, nodedown}, {'EXIT', x}]),
    ?assertMatch({error, {source_failed, _}}, cuckoo_filter:rebuild(?NAME, ?MOST_ROWS, fun(_) -> Failure end)),
    Life;
step(kill_a_builder, Life) ->
    Builder = builder(Life),
    Builder ! go,
    timer:sleep(rand:uniform(8) - 1),
    kill(Builder),
    Life;
step(Step, Life) when Step =:= kill_at_a_change; Step =:= kill_both_at_a_change ->
    Builder = builder(Life),
    Monitor = monitor(process, Builder),
    erlang:trace_pattern({persistent_term, put, 2}, true, [global]),
    Priority = process_flag(priority, max),
    erlang:trace(all, true, [call, arity]),
    Builder ! go,
    case await_change(rand:uniform(2), Monitor) of
        none -> ok;
        Changer when Step =:= kill_at_a_change -> exit(pick([Changer, Builder]), kill);
        Changer -> [exit(Pid, kill) || Pid <- [Changer, Builder]]
    end,
    erlang:trace(all, false, [call]),
    process_flag(priority, Priority),
    timer:sleep(3),
    kill(Builder),
    forget_changes(),
    Life;
step(kill_a_writer, #life{writers = [Writer | Others]} = Life) ->
    kill(Writer),
    Life#life{writers = Others ++ [writer(Life)]};
step(kill_ours, Life) ->
    Builder = builder(Life),
    Builder ! go,
    timer:sleep(rand:uniform(4) - 1),
    kill(pick([owner(Life) | ours() -- Life#life.writers])),
    kill(Builder),
    _ = owner(Life),
    Life;
step(save, #life{path = Path} = Life) ->
    ok = cuckoo_filter:save(?NAME, Path),
    Life;
step(merge, #life{rows = Rows, acked = Acked, rotations = Rotations} = Life) ->
    case cuckoo_filter:info(?NAME) of
        #{grow := true} ->
            ok;
        #{capacity := Capacity} = Info ->
            Row = {erlang:unique_integer(), atomics:get(Rotations, 1)},
            ets:insert(Rows, Row),
            Source = test_support:filled(Capacity, maps:with([fingerprint_size, generations], Info), [element(1, Row)]),
            %% A builder that was killed may still have its way, and change the capacity.
            cuckoo_filter:merge_into(?NAME, Source) =:= ok andalso ets:insert(Acked, Row)
    end,
    Life;
step(rotate, #life{rotations = Rotations} = Life) ->
    %% Counted first, so a row may seem younger than it is, by one.
    is_integer(map_get(generations, cuckoo_filter:info(?NAME))) andalso
        atomics:add(Rotations, 1, 1) =:= ok andalso (ok = cuckoo_filter:rotate(?NAME)),
    Life.

%% The process that makes the `Count'th change from now.
await_change(Count, Monitor) ->
    receive
        {trace, Pid, call, _} when Count =:= 1 -> Pid;
        {trace, _, call, _} -> await_change(Count - 1, Monitor);
        {'DOWN', Monitor, _, _, _} -> none
    end.

forget_changes() ->
    receive
        {trace, _, call, _} -> forget_changes()
    after 0 -> ok
    end.

builder(Life) ->
    Seed = rand:uniform(1000),
    spawn(fun() ->
        receive
            go ->
                rand:seed(exsss, Seed),
                rebuild(Life)
        end
    end).

rebuild(#life{rows = Rows, filters = Filters} = Life) ->
    Least =
        case cuckoo_filter:info(?NAME) of
            #{grow := true} -> 1000;
            _ -> 2 * ?MOST_ROWS
        end,
    cuckoo_filter:rebuild(?NAME, Least * rand:uniform(3), fun(New) ->
        ets:insert(Filters, {term_to_binary(New)}),
        cuckoo_filter:add_many(New, living(Rows, Life))
    end).

writer(Life) ->
    Add = pick([
        fun cuckoo_filter:add/2, fun cuckoo_filter:add_new/2, fun(F, Key) -> cuckoo_filter:add_many(F, [Key]) end
    ]),
    spawn_link(fun() -> write(Add, Life) end).

write(Add, #life{rows = Rows, acked = Acked, rotations = Rotations} = Life) ->
    Key = erlang:unique_integer(),
    Row = {Key, atomics:get(Rotations, 1)},
    ets:insert(Rows, Row),
    Add(?NAME, Key) =:= ok andalso ets:insert(Acked, Row),
    %% Slow enough to last for the whole life, and never absent for long.
    lists:foreach(fun(_) -> erlang:yield() end, lists:seq(1, 50)),
    ets:info(Rows, size) < ?MOST_ROWS orelse timer:sleep(1),
    write(Add, Life).

%% The keys that cannot have expired.
living(Table, #life{rotations = Rotations}) ->
    ets:select(Table, [{{'$1', '$2'}, [{'>', '$2', atomics:get(Rotations, 1) - (?GENERATIONS - 1)}], ['$1']}]).

missing(Filter, #life{acked = Acked} = Life) ->
    Keys = living(Acked, Life),
    [Key || {Key, false} <- lists:zip(Keys, cuckoo_filter:contains_many(Filter, Keys))].

%% Fails if the supervisor has given up.
owner(#life{supervisor = Supervisor} = Life) ->
    [{_, Pid, _, _}] = supervisor:which_children(Supervisor),
    case is_pid(Pid) andalso is_process_alive(Pid) of
        true -> Pid;
        false -> owner(Life)
    end.

%% The library's processes.
ours() ->
    [
        Pid
     || Pid <- processes(),
        Pid =/= self(),
        {Module, _, _} <- [proc_lib:translate_initial_call(Pid)],
        lists:prefix("cuckoo_filter", atom_to_list(Module))
    ].

kill(Pid) ->
    Monitor = monitor(process, Pid),
    unlink(Pid),
    exit(Pid, kill),
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end.

pick(List) ->
    lists:nth(rand:uniform(length(List)), List).

soon(Condition) ->
    Deadline = erlang:monotonic_time(second) + 10,
    test_support:eventually(fun() -> Condition() orelse erlang:monotonic_time(second) > Deadline end),
    Condition().
