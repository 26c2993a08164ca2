%% The cluster's protocol, with real filters, in a simulated world. One seed fixes a whole history:
%% calls, lost, late and repeated messages, splits, pauses, kills, and restarts from old snapshots.
%% Then all heals, and the members must agree. `simulator_checks' looks at every step.
%%
%% To look into a failure, call `simulator:trace(Seed)'.
-module(simulator).

-include("simulator.hrl").

-export([run/2, history/1, trace/1, soak/1]).

-define(ACTIONS, 30).
-define(KEYS, 6).

%% Runs the histories of these seeds. Returns how often each way of catching up was taken, or the first failure.
run(First, Last) ->
    try
        Count = fun(Seed, Sum) -> maps:merge_with(fun(_, A, B) -> A + B end, Sum, history(Seed)) end,
        {ok, lists:foldl(Count, #{}, lists:seq(First, Last))}
    catch
        Class:Reason:Stack -> {failed, #{seed => get(seed), reason => {Class, Reason, Stack}}}
    after
        cuckoo_filter_nif:stop_clocks(undefined)
    end.

%% In two VMs, since the filters of one share their clocks.
soak(Count) ->
    Half = fun(First, Last) -> fun() -> test_support:in_vm("", fun() -> run(First, Last) end) end end,
    case test_support:parallel([Half(1, Count div 2), Half(Count div 2 + 1, Count)]) of
        [{ok, A}, {ok, B}] ->
            io:format("~b simulated histories kept every promise: ~0p~n", [
                Count, maps:merge_with(fun(_, X, Y) -> X + Y end, A, B)
            ]);
        Results ->
            error([Failure || {failed, Failure} <- Results])
    end.

trace(Seed) ->
    put(trace, true),
    try
        run(Seed, Seed)
    after
        erase(trace)
    end.

history(Seed) ->
    put(seed, Seed),
    rand:seed(exsss, Seed),
    #{hosts := Count} = Kind = kind(),
    say("~0p", [Kind], #world{}),
    Hosts = maps:from_list([{Id, #host{skew = pick([0, 0, 3, -40, 100000])}} || Id <- lists:seq(1, Count)]),
    Born = lists:foldl(
        fun(Id, World) -> start(Id, new, World) end,
        #world{kind = Kind, hosts = Hosts, is_stormy = false},
        maps:keys(Hosts)
    ),
    Stormy = (settle(Born))#world{is_stormy = not map_get(is_kind, Kind)},
    Healed = heal(
        lists:foldl(fun(_, World) -> pass(pick([0, 0, 1, 5, 20, 50]), act(World)) end, Stormy, lists:seq(1, ?ACTIONS))
    ),
    simulator_checks:at_the_end(Healed),
    (last_act(Healed))#world.tally.

kind() ->
    #{
        hosts => pick([2, 3, 3, 4]),
        is_kind => rand:uniform(8) =:= 1,
        log_bytes => pick([400, 1500, infinity, infinity]),
        has_source => rand:uniform(4) =:= 1,
        has_ttl => rand:uniform(4) =:= 1,
        room => pick([plenty, plenty, plenty, tight, growing]),
        folds => rand:uniform(8) =:= 1
    }.

%%% What happens

act(#world{kind = #{is_kind := true}} = World) ->
    act(pick([add, delete, race, race, clear_rarely, save]), host(World), World);
act(World) ->
    Writes = [add, add, add, add, add, add, delete, delete, delete, delete, race, clear_rarely, burst, save, save],
    act(
        pick(Writes ++ [cut, cut, mend, pause, kill, crash, shut_down, start, start, refresh, deploy, two_bursts]),
        host(World),
        World
    ).

act(Action, Id, #world{hosts = Hosts, kind = Kind} = World) ->
    say("~p at ~b", [Action, Id], World),
    #host{state = State, life = Life, held = Held} = map_get(Id, Hosts),
    IsUp = State =/= down andalso Life =/= joining andalso Held =:= none,
    case Action of
        add when IsUp -> call(Id, add, keys(), World);
        delete when IsUp -> call(Id, delete, keys(), World);
        clear_rarely when IsUp ->
            case rand:uniform(3) of
                1 -> call(Id, clear, [], World);
                _ -> World
            end;
        burst when IsUp, map_get(room, Kind) =/= plenty, not map_get(has_source, Kind) ->
            call(Id, add, [fresh_key() || _ <- lists:seq(1, 25)], World);
        %% Each may have room for its own burst, and none for the other's.
        two_bursts ->
            act(burst, host(World), act(burst, Id, World));
        race ->
            race(fresh_key(), World);
        refresh when IsUp, map_get(has_source, Kind) -> event(Id, {refresh, nobody}, World);
        save when IsUp -> save(Id, World);
        cut ->
            cut(Id, pick([closed, lossy, []]), World);
        mend ->
            mend(World);
        pause when State =/= down, Held =:= none -> pause(Id, World);
        kill when State =/= down -> stop(Id, World);
        crash when IsUp -> start(Id, {live, State}, stop(Id, World));
        shut_down when IsUp, Life =:= serving ->
            event(Id, leave, change(Id, fun(Host) -> Host#host{life = leaving} end, World));
        start when State =:= down -> restart(Id, World);
        deploy when map_get(folds, Kind) -> deploy(World);
        _ ->
            World
    end.

keys() ->
    lists:usort([key(rand:uniform(?KEYS)) || _ <- lists:seq(1, rand:uniform(2))]).

fresh_key() ->
    key(?KEYS + rand:uniform(1 bsl 40)).

key(Number) ->
    <<Hash:64, _/binary>> = erlang:md5(<<Number:64>>),
    Hash.

call(Id, Call, Hashes, World) ->
    call(Id, Call, Hashes, here, World).

%% A row is committed before its add, and removed as its delete is called.
call(Id, Call, Hashes, Home, #world{count = Count, now = Now, rows = Rows, removed = Removed} = World) ->
    Gone =
        case Call of
            clear -> maps:keys(Rows);
            delete -> Hashes;
            _ -> []
        end,
    Called = World#world{
        count = Count + 1,
        calls = (World#world.calls)#{Count => #call{host = Id, call = Call, hashes = Hashes, at = Now, order = Count}},
        rows = maps:merge(
            maps:without(Gone, Rows),
            maps:from_keys(
                if
                    Call =:= add; Call =:= add_new -> Hashes;
                    true -> []
                end,
                Count
            )
        ),
        removed = maps:merge(Removed, maps:from_keys(Gone, Count))
    },
    event(Id, {calls, [{call, Count, Call, Hashes, Home, Now + ?TIMEOUT}]}, Called).

%% Every host claims one key, as `cuckoo_filter_writes' would.
race(Hash, #world{hosts = Hosts} = World) ->
    Claim = fun
        (Id, #host{state = #member{}, life = serving, held = none, standing = #{peers := Peers}}, Each) ->
            Homes = [{Id, here} | [{id_of(Pid), Pid} || {Pid, {in_step, _, _}} <- maps:to_list(Peers)]],
            call(Id, add_new, [Hash], cuckoo_filter_writes:home(Hash, Homes), Each);
        (_, _, Each) ->
            Each
    end,
    maps:fold(Claim, World, Hosts).

%% Enough new origins, and enough quiet, for a fold.
deploy(World) ->
    Replace = fun(_, Before) ->
        Id = host(Before),
        case map_get(Id, Before#world.hosts) of
            #host{state = #member{} = State, life = serving, held = none} ->
                pass(20, call(Id, add, keys(), start(Id, {live, State}, stop(Id, Before))));
            _ ->
                Before
        end
    end,
    (pass(5 * ?TIMEOUT, lists:foldl(Replace, World#world{is_stormy = false}, [1, 2, 3])))#world{is_stormy = true}.

%% With a source, a member dies just after it has committed a row, and another takes its place.
last_act(#world{kind = #{has_source := true, has_ttl := false, room := plenty, is_kind := true}} = World) ->
    #world{rows = Rows} = World,
    Key = fresh_key(),
    Replaced = settle(pass(?TIMEOUT, start(1, new, pass(10, stop(1, World#world{rows = Rows#{Key => 0}}))))),
    simulator_checks:all_have(Key, Replaced),
    Replaced;
%% The heartbeats that follow a last write may be lost, too briefly to put anyone out of step.
last_act(#world{kind = #{has_source := false, room := plenty}} = World) ->
    Written = pass(8, call(1, add, [fresh_key()], World)),
    Lossy = pass(?TIMEOUT div 4, Written#world{cuts = #{{2, 1} => {lossy, []}}}),
    Quiet = pass(?TIMEOUT, Lossy#world{cuts = #{}}),
    simulator_checks:all_have_heard(Quiet),
    Quiet;
last_act(World) ->
    World.

%%% Members

restart(Id, World) ->
    case (map_get(Id, World#world.hosts))#host.disk of
        [] -> start(Id, new, World);
        Disk -> start(Id, pick([new, {unknown, pick(Disk)} | [{saved, pick(Disk)} || _ <- [1, 2, 3, 4]]]), World)
    end.

start(Id, From, #world{kind = Kind, count = Count, now = Now} = Before) ->
    World = set_clocks(Id, Before#world{count = Count + 1}),
    Timing =
        case Kind of
            #{has_ttl := true} -> {?TTL, true};
            _ -> undefined
        end,
    Origin = cuckoo_filter_vector:new_origin(Now + 1, rand:uniform(1 bsl 60)),
    {Filter, History, Born} = obtain(From, Origin, Kind),
    cuckoo_filter_expiry:keep(Filter, Timing),
    Config = #{
        name => simulated,
        vm => Born band (1 bsl 64 - 1),
        born => Born,
        is_live => Born =/= Origin,
        timeout => ?TIMEOUT,
        timing => Timing,
        on_mismatch => stop,
        options => options(Kind),
        least_piece => 512,
        least_patience => 0,
        tolerance => 20,
        most_origins =>
            case Kind of
                #{folds := true} -> 2;
                _ -> 32
            end
    },
    Cluster =
        case Kind of
            #{has_source := true} -> sourced;
            _ -> united
        end,
    State = cuckoo_filter_protocol:new(Config, Filter#cuckoo_filter{cluster = Cluster}, Origin, History, Now),
    Pid = c:pid(0, Count, Id),
    Host = fun(Old) -> #host{pid = Pid, state = State, life = joining, skew = Old#host.skew, disk = Old#host.disk} end,
    Started = simulator_checks:started(Id, History, change(Id, Host, World)),
    Met = lists:foldl(fun(Other, Each) -> introduce(Id, Other, Each) end, Started, others(Id, Started)),
    event(Id, tick, later(1, Pid, {unanswered, 0}, Met)).

obtain(new, Origin, Kind) ->
    {cuckoo_filter:new(map_get(capacity, options(Kind)), options(Kind)), created, Origin};
obtain(
    {live, #member{
        replica = #replica{filter = #cuckoo_filter{ref = Ref} = Filter, log = Log}, config = #{born := Born}
    }},
    _,
    _
) ->
    {Filter, {cuckoo_filter_nif:label(Ref), pick([Log, Log, Log, none])}, Born};
obtain({How, {Snapshot, Label, Tail, Saved}}, Origin, _) ->
    {ok, Filter} = cuckoo_filter:from_binary(Snapshot),
    {Filter,
        case How of
            saved -> {Label, cuckoo_filter_log:decode(Tail, Saved)};
            unknown -> unknown
        end, Origin}.

options(#{room := Room, has_ttl := HasTtl}) ->
    #{
        capacity =>
            case Room of
                plenty -> 200;
                _ -> ?CAPACITY
            end,
        grow => Room =:= growing,
        generations =>
            case HasTtl of
                true -> 8;
                false -> undefined
            end,
        unique => true,
        fingerprint_size => 32
    }.

save(Id, #world{now = Now} = Before) ->
    World = set_clocks(Id, Before),
    #host{state = #member{replica = #replica{filter = #cuckoo_filter{ref = Ref}, log = Log}}} = map_get(
        Id, World#world.hosts
    ),
    {Snapshot, Label} = cuckoo_filter_wait:in_turn(fun() -> cuckoo_filter_nif:export_labelled(Ref) end),
    {Then, _, _} = cuckoo_filter_replica:read_label(Label),
    change(
        Id,
        fun(Host) ->
            Host#host{disk = [{Snapshot, Label, cuckoo_filter_donor:tail(Then, Log, Now), Now} | Host#host.disk]}
        end,
        World
    ).

%% Its peers notice when their connection lets them.
stop(Id, #world{calls = Calls} = World) ->
    #host{pid = Pid} = map_get(Id, World#world.hosts),
    Down = change(Id, fun(Host) -> Host#host{state = down, held = none} end, World#world{
        calls = maps:filter(fun(_, Call) -> Call#call.host =/= Id end, Calls)
    }),
    lists:foldl(fun(Other, Each) -> signal(Id, Other, {lost, Pid}, Each) end, Down, others(Id, Down)).

pause(Id, #world{kind = #{has_ttl := HasTtl}} = World) ->
    Time = pick([30, 150 | [5 * ?TTL || HasTtl]]),
    #host{pid = Pid} = map_get(Id, World#world.hosts),
    later(Time, Pid, resume, change(Id, fun(Host) -> Host#host{held = []} end, World)).

%%% The network

cut(Id, How, World) ->
    Others = [Other || Other <- maps:keys(World#world.hosts), Other =/= Id, rand:uniform(4) > 1],
    Cut = fun(Other, #world{cuts = Cuts, hosts = Hosts} = Each) ->
        case {Cuts, How} of
            {#{{Id, Other} := _}, _} ->
                Each;
            {_, closed} ->
                [#host{pid = Own}, #host{pid = Theirs}] = [map_get(Id, Hosts), map_get(Other, Hosts)],
                Closed = Each#world{cuts = Cuts#{{Id, Other} => closed, {Other, Id} => closed}},
                later(0, Own, {lost, Theirs}, later(0, Theirs, {lost, Own}, Closed));
            _ ->
                Each#world{cuts = Cuts#{{Id, Other} => {How, []}, {Other, Id} => {How, []}}}
        end
    end,
    lists:foldl(Cut, World, Others).

mend(#world{cuts = Cuts} = World) ->
    Mend = fun
        ({From, To}, closed, Each) -> introduce(From, To, Each);
        (_, {_, Held}, Each) -> lists:foldr(fun({Pid, Event}, Sum) -> later(1, Pid, Event, Sum) end, Each, Held)
    end,
    maps:fold(Mend, World#world{cuts = #{}}, Cuts).

introduce(Id, Other, #world{hosts = Hosts} = World) ->
    case {map_get(Id, Hosts), map_get(Other, Hosts)} of
        {#host{state = #member{}, pid = Own}, #host{state = #member{}, pid = Theirs}} ->
            signal(Id, Other, {met, Own}, signal(Other, Id, {met, Theirs}, World));
        _ ->
            World
    end.

%% What distribution itself says is never lost, unless the connection is.
signal(From, To, Event, #world{cuts = Cuts, hosts = Hosts} = World) ->
    #host{pid = Pid} = map_get(To, Hosts),
    case Cuts of
        #{{From, To} := closed} ->
            World;
        #{{From, To} := {How, Held}} ->
            World#world{cuts = Cuts#{{From, To} := {How, [{Pid, Event} | Held]}}};
        #{} ->
            later(
                case Event of
                    {met, _} -> 0;
                    _ -> 3
                end,
                Pid,
                Event,
                World
            )
    end.

transmit(From, Pid, Event, #world{cuts = Cuts, is_stormy = IsStormy} = World) ->
    Link = {From, id_of(Pid)},
    case {Cuts, IsStormy andalso rand:uniform(100)} of
        {#{Link := {[], Held}}, _} -> World#world{cuts = Cuts#{Link := {[], [{Pid, Event} | Held]}}};
        {#{Link := _}, _} -> World;
        {_, false} -> later(2, Pid, Event, World);
        {_, Dice} when Dice =< 8 -> World;
        {_, Dice} when Dice =< 12 -> later(rand:uniform(150), Pid, Event, World);
        {_, Dice} when Dice =< 16 -> later(rand:uniform(150), Pid, Event, later(1, Pid, Event, World));
        _ -> later(rand:uniform(4), Pid, Event, World)
    end.

%%% Time

later(Delay, Pid, Event, #world{now = Now, count = Count, queue = Queue} = World) ->
    World#world{count = Count + 1, queue = gb_trees:insert({Now + Delay, Count}, {Pid, Event}, Queue)}.

pass(Time, #world{now = Now} = World) ->
    until(Now + Time, World).

until(End, #world{queue = Queue} = World) ->
    case not gb_trees:is_empty(Queue) andalso gb_trees:take_smallest(Queue) of
        {{Time, _}, {Pid, Event}, Rest} when Time =< End ->
            until(End, arrive(Pid, Event, World#world{now = Time, queue = Rest}));
        _ ->
            World#world{now = End}
    end.

arrive(Pid, Event, #world{hosts = Hosts, now = Now} = World) ->
    Id = id_of(Pid),
    case map_get(Id, Hosts) of
        #host{state = State, pid = Other} when State =:= down; Other =/= Pid ->
            World;
        #host{held = Held} when Event =:= resume ->
            Woken = change(Id, fun(Host) -> Host#host{held = none, woke = Now} end, World),
            lists:foldr(fun(Each, Sum) -> arrive(Pid, Each, Sum) end, Woken, Held);
        #host{held = none} ->
            perform(Id, Event, World);
        #host{held = Held} ->
            change(Id, fun(Host) -> Host#host{held = [Event | Held]} end, World)
    end.

%% A source reads its rows at one moment, and adds them at a later one.
perform(Id, {work, Work, Fun}, World) ->
    Set = set_clocks(Id, World),
    later(rand:uniform(10), (map_get(Id, World#world.hosts))#host.pid, {done, Work, Fun()}, Set);
perform(Id, {read, Work, Filter}, #world{rows = Rows, is_stormy = IsStormy} = World) ->
    #host{pid = Pid} = map_get(Id, World#world.hosts),
    case IsStormy andalso rand:uniform(8) =:= 1 of
        true -> later(1, Pid, {done, Work, {error, down}}, World);
        false -> later(rand:uniform(40), Pid, {fill, Work, Filter, maps:keys(Rows)}, World)
    end;
perform(Id, {fill, Work, Filter, Hashes}, World) ->
    case map_get(Id, (set_clocks(Id, World))#world.hosts) of
        #host{state = #member{replica = #replica{fill = #fill{id = Work}}}} ->
            lists:foreach(fun(Hash) -> cuckoo_filter:add_hash(Filter, Hash) end, Hashes),
            event(Id, {done, Work, ok}, World);
        _ ->
            World
    end;
perform(Id, Event, World) ->
    event(Id, Event, World).

%% The logs are cut short here, after the checks have read them.
event(Id, Event, #world{now = Now, kind = #{log_bytes := Bytes}} = Before) ->
    World = set_clocks(Id, Before),
    #host{state = #member{replica = #replica{filter = Filter}, config = #{timing := Timing}} = State} = map_get(
        Id, World#world.hosts
    ),
    Timing =:= undefined orelse cuckoo_filter_expiry:keep(Filter, Timing),
    {Effects, #member{replica = #replica{log = Log} = Replica} = Next} = cuckoo_filter_protocol:handle(
        Event, Now, State
    ),
    say("~b ~0P~n        -> ~0P", [Id, Event, 40, Effects, 40], World),
    Trimmed =
        if
            Bytes =:= infinity -> Next;
            true -> Next#member{replica = Replica#replica{log = cuckoo_filter_log:trim(Bytes, Log)}}
        end,
    Checked = simulator_checks:step(Id, State, Next, change(Id, fun(Host) -> Host#host{state = Trimmed} end, World)),
    lists:foldl(
        fun(Effect, Each) -> effect(Id, Effect, simulator_checks:effect(Id, Effect, Each)) end, Checked, Effects
    ).

effect(Id, Effect, #world{hosts = Hosts, now = Now} = World) ->
    #host{pid = Pid, state = State} = map_get(Id, Hosts),
    case Effect of
        _ when State =:= down -> World;
        {send, To, Message} -> transmit(Id, To, {message, Pid, Now, Message}, World);
        {timer, Delay, Event} -> later(Delay, Pid, Event, World);
        {watch, Peer} -> watch(Id, Peer, World);
        {work, Work, Fun} -> later(rand:uniform(10), Pid, {work, Work, Fun}, World);
        {fill, Work, Filter} -> later(rand:uniform(10), Pid, {read, Work, Filter}, World);
        {standing, Standing} -> change(Id, fun(Host) -> Host#host{standing = Standing} end, World);
        {joined, ok} -> change(Id, fun(Host) -> Host#host{life = serving} end, World);
        {joined, {error, {source_failed, _}}} -> stop(Id, World);
        {left, _} -> stop(Id, save(Id, World));
        {Ignored, _} when Ignored =:= report; Ignored =:= publish; Ignored =:= cancel -> World;
        {reply, _, _} -> World;
        collect -> World
    end.

%% A monitor fires at once for a peer that is gone already, or whose node is not connected.
watch(Id, Peer, #world{hosts = Hosts, cuts = Cuts} = World) ->
    #host{pid = Pid} = map_get(Id, Hosts),
    case {map_get(id_of(Peer), Hosts), maps:get({Id, id_of(Peer)}, Cuts, open)} of
        {_, closed} -> later(0, Pid, {lost, Peer}, World);
        {#host{pid = Peer, state = #member{}}, _} -> World;
        _ -> signal(id_of(Peer), Id, {lost, Peer}, World)
    end.

set_clocks(_, #world{kind = #{has_ttl := false}} = World) ->
    World;
set_clocks(Id, #world{now = Now, hosts = Hosts} = World) ->
    cuckoo_filter_nif:stop_clocks({Now, 1000000000 + Now + (map_get(Id, Hosts))#host.skew}),
    World.

%%% Healing

heal(World) ->
    say("healing", [], World),
    settle(pass(10, mend(World#world{is_stormy = false}))).

%% Runs until nothing is under way, and starts the members that are down meanwhile.
settle(World) ->
    settle(World, 400).

settle(#world{hosts = Hosts} = World, Tries) ->
    case simulator_checks:is_settled(World) of
        true ->
            World;
        false when Tries =:= 0 ->
            error(
                {never_settled, [
                    {Id, Life, Standing}
                 || {Id, #host{life = Life, standing = Standing}} <- maps:to_list(Hosts)
                ]}
            );
        false ->
            Started = lists:foldl(fun restart/2, World, [Id || {Id, #host{state = down}} <- maps:to_list(Hosts)]),
            settle(
                pass(
                    if
                        Tries > 300 -> 20;
                        true -> 200
                    end,
                    Started
                ),
                Tries - 1
            )
    end.

host(#world{hosts = Hosts}) ->
    rand:uniform(map_size(Hosts)).

others(Id, #world{hosts = Hosts}) ->
    [Other || {Other, #host{state = #member{}}} <- maps:to_list(Hosts), Other =/= Id].

change(Id, Change, #world{hosts = Hosts} = World) ->
    World#world{hosts = Hosts#{Id := Change(map_get(Id, Hosts))}}.

id_of(Pid) ->
    simulator_checks:id_of(Pid).

pick(List) ->
    chaos:pick(List).

say(Format, Args, #world{now = Now}) ->
    get(trace) =:= true andalso io:format("~5b " ++ Format ++ "~n", [Now | Args]).
