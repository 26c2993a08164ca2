%% What a real deployment does to the nodes of `test_cluster': OTP's default settings, something that reconnects them,
%% round trips, other traffic, and writers that keep their pace through a fault. The benchmarks use it too.
-module(deployment).

-export([boot/0, boot/1, members/2, members/3, keep_connected/1, isolate/2, rejoin/2, preload/1, traffic/2]).
-export([churn/2, stop_churn/1, await_ready/1, add_one_by_one/3]).
-export([split/2, late_node/2, far_join/2, race/3]).

-import(test_cluster, [on/2, call/3, name/1, start/2, await/1]).

%% A churner deletes each key this many steps after it has added it.
-define(LAG, 100).
-define(CHURNERS, 10).

boot() ->
    boot(#{}).

boot(Conditions) ->
    put(has_defaults, true),
    put(env, maps:get(env, Conditions, [])),
    [
        put(flags, ["-epmd_module", "delayed_epmd", "-delay", integer_to_list(RoundTrip div 2)])
     || #{round_trip := RoundTrip} <- [Conditions]
    ],
    test_cluster:boot().

members(Count, Options) ->
    members(Count, Options, #{}).

members(Count, Options, Conditions) ->
    Nodes = [boot(Conditions) || _ <- lists:seq(1, Count)],
    keep_connected(Nodes),
    [ok = start(Node, Options) || Node <- Nodes],
    Nodes.

%% Connects the nodes, and keeps them so, as libcluster would.
keep_connected(Nodes) ->
    Names = test_cluster:names(Nodes),
    Poll = fun Poll() ->
        [net_kernel:connect_node(Name) || Name <- Names -- [node() | nodes()]],
        timer:sleep(100),
        Poll()
    end,
    Replace = fun() ->
        Poller = spawn(Poll),
        exit(persistent_term:get(poller, spawn(fun() -> ok end)), kill),
        persistent_term:put(poller, Poller)
    end,
    [on(Node, Replace) || Node <- Nodes],
    await(fun() -> lists:usort([on(Node, fun() -> Names -- [node() | nodes()] end) || Node <- Nodes]) =:= [[]] end).

%% No connection between this node and those succeeds until `rejoin/2'.
isolate(Node, Others) ->
    on(Node, fun() -> [erlang:set_cookie(name(Other), isolated) || Other <- Others] end),
    test_cluster:cut(Node, Others).

rejoin(Node, Others) ->
    on(Node, fun() -> [erlang:set_cookie(name(Other), erlang:get_cookie()) || Other <- Others] end).

%% The environment of a VM with this fixture in it.
preload(Fixture) ->
    [{"LD_PRELOAD", test_support:preloadable(Fixture, get(folder))}].

%% Each node sends each other one so many bytes twice a second. Returns what stops that.
traffic(Nodes, Bytes) ->
    Send = fun Send(Binary) ->
        [{nobody, Other} ! Binary || Other <- nodes()],
        timer:sleep(500),
        Send(Binary)
    end,
    Start = fun() -> spawn(fun() -> Send(binary:copy(<<1>>, Bytes)) end) end,
    Senders = [{Node, on(Node, Start)} || Node <- Nodes],
    fun() -> [on(Node, fun() -> exit(Sender, kill) end) || {Node, Sender} <- Senders] end.

%%% Writers

%% Makes so many adds a second on a node, and as many deletes.
churn(Node, Rate) ->
    Churn = fun() ->
        try
            churn({node(), erlang:unique_integer()}, 1, {now_ms(), Rate / ?CHURNERS}, 0, [])
        catch
            Class:Reason:Stack ->
                Failure = {crashed, Class, Reason, Stack, cuckoo_filter:info(shared)},
                receive
                    {stop, From} -> From ! {self(), Failure}
                end
        end
    end,
    {Node, on(Node, fun() -> [spawn(Churn) || _ <- lists:seq(1, ?CHURNERS)] end)}.

churn(Id, Step, {Began, Rate} = Pace, Longest, Earlier) ->
    {Time, ok} = timer:tc(cuckoo_filter, add, [shared, {Id, Step}]),
    {More, Result} = timer:tc(cuckoo_filter, delete, [shared, {Id, Step - ?LAG}]),
    Deleted = [Step - ?LAG || Result =:= ok] ++ Earlier,
    receive
        {stop, From} -> From ! {self(), {Id, Step, Deleted, Longest div 1000}}
    after max(Began + round(1000 * Step / Rate) - now_ms(), 0) ->
        churn(Id, Step + 1, Pace, lists:max([Longest, Time, More]), Deleted)
    end.

%% Returns the keys that must be there, those that were deleted, and the longest that a write took.
stop_churn(Churns) ->
    Stop = fun(Pid) ->
        Pid ! {stop, self()},
        receive
            {Pid, {_, _, _, _} = Result} -> Result;
            {Pid, Failure} -> error(Failure)
        after 45000 -> error({stuck, process_info(Pid, [current_stacktrace, status, messages, monitors])})
        end
    end,
    Results = lists:append([on(Node, fun() -> lists:map(Stop, Pids) end) || {Node, Pids} <- Churns]),
    #{
        kept => [{Id, Step} || {Id, Last, _, _} <- Results, Step <- lists:seq(max(Last - ?LAG, 0) + 1, Last)],
        deleted => [{Id, Step} || {Id, _, Deleted, _} <- Results, Step <- Deleted],
        longest => lists:max([Longest || {_, _, _, Longest} <- Results])
    }.

%% Each add is a write of its own, if the node is alone.
add_one_by_one(Node, Tag, Count) ->
    Add = fun(Key) -> ok = cuckoo_filter:add(shared, {Tag, Key}) end,
    on(Node, fun() -> lists:foreach(Add, lists:seq(1, Count)) end).

%% Returns the milliseconds until every node is ready, and counts all.
await_ready(Nodes) ->
    IsReady = fun(Node) -> call(Node, ready, [length(Nodes)]) end,
    element(1, timer:tc(fun() -> await(fun() -> lists:all(IsReady, Nodes) orelse timer:sleep(10) =/= ok end) end)) div
        1000.

now_ms() ->
    erlang:monotonic_time(millisecond).

%%% Faults, each with the writers running throughout

%% Three nodes churn, and one is cut off while `Meanwhile' runs.
split(Rate, Meanwhile) ->
    [A, B, C] = Nodes = members(3, #{}),
    Churns = [churn(Node, Rate) || Node <- Nodes],
    timer:sleep(500),
    isolate(C, [A, B]),
    Meanwhile(Nodes),
    rejoin(C, [A, B]),
    Time = await_ready(Nodes),
    (stop_churn(Churns))#{nodes => Nodes, time => Time}.

%% A node churns for so long before it connects to two that have a million elements.
late_node(Rate, Alone) ->
    Options = #{capacity => 1200000},
    [A, _] = Old = members(2, Options),
    ok = on(A, fun() -> cuckoo_filter:add_many(shared, lists:seq(1, 1000000)) end),
    Late = boot(),
    ok = start(Late, Options),
    [Own | Others] = [churn(Node, Rate) || Node <- [Late | Old]],
    timer:sleep(Alone),
    {Linking, _} = timer:tc(fun() -> keep_connected([Late | Old]) end),
    Time = Linking div 1000 + await_ready([Late | Old]),
    #{kept := Kept} = stop_churn([Own]),
    #{kept := More} = Result = stop_churn(Others),
    Result#{nodes => [Late | Old], time => Time, kept := Kept ++ More}.

%% A node joins one that has a filter of 8 MB, and makes so many single adds a second.
far_join(RoundTrip, Rate) ->
    Options = #{capacity => 1900000},
    [A, B] = Nodes = [boot(#{round_trip => RoundTrip}) || _ <- [1, 2]],
    ok = start(A, Options),
    ok = on(A, fun() -> cuckoo_filter:add_many(shared, lists:seq(1, 1200000)) end),
    keep_connected(Nodes),
    Add = fun Add(Began, Step) ->
        ok = cuckoo_filter:add(shared, -Step),
        receive
            {stop, From} -> From ! {added, Step}
        after max(Began + 1000 * Step div Rate - now_ms(), 0) -> Add(Began, Step + 1)
        end
    end,
    Writer = on(A, fun() -> spawn(fun() -> Add(now_ms(), 1) end) end),
    {Time, ok} = timer:tc(fun() -> start(B, Options) end),
    Ready = await_ready(Nodes),
    Added = on(A, fun() ->
        Writer ! {stop, self()},
        receive
            {added, Count} -> Count
        end
    end),
    #{nodes => Nodes, time => Time div 1000 + Ready, added => Added}.

%% So many callers on every node claim the same keys, for so long. Returns the keys that were won, once for each
%% winner, and the keys that all have tried.
race(Nodes, Callers, Time) ->
    Round = erlang:unique_integer(),
    Claim = fun Claim(Key, Until, Won) ->
        case now_ms() < Until of
            true -> Claim(Key + 1, Until, [Key || cuckoo_filter:add_new(shared, {Round, Key}) =:= ok] ++ Won);
            false -> {Key - 1, Won}
        end
    end,
    Caller = fun(Number) -> fun() -> {Number, Claim(Number bsl 32 + 1, now_ms() + Time, [])} end end,
    Race = fun() -> test_support:parallel(lists:map(Caller, lists:seq(1, Callers))) end,
    Results = lists:append(test_support:parallel([fun() -> on(Node, Race) end || Node <- Nodes])),
    Tried = [Key || {Number, {Last, _}} <- Results, Key <- lists:seq(Number bsl 32 + 1, Last)],
    #{
        won => lists:sort([Key || {_, {_, Won}} <- Results, Key <- Won]),
        tried => lists:usort(Tried),
        calls => length(Tried)
    }.
