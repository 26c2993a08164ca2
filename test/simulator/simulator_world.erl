%% The simulator's hosts, network and time. It does for the protocol what `cuckoo_filter_member' and
%% `cuckoo_filter_writes' do, and shows each step to the checks.
-module(simulator_world).

-include("simulator.hrl").

-export([start/3, restart/2, kill/2, crash/3, leave/2, linger/2, pause/3, stand_still/3, save/2, hold_for_a_save/3]).
-export([lose_owner/2, rebuild/2, start_with_unlogged/3]).
-export([call/4, claim/3, claim_together/3, refresh/2, doubt/3, cut/4, mend/1, pass/2]).
-export([host/2, ids/1, id_of/2, change/3, is_up/2, is_saving/1, local/2, log/1, need/1, contains/2, say/3]).

-import(chaos, [pick/1]).

%%% Members

%% `From' is `new', or `saved' or `unknown' with a snapshot.
start(Id, From, World) ->
    {Origin, Options} = {new_origin(World), options(Id, World)},
    set_clocks(Id, World),
    case From of
        new ->
            New = cuckoo_filter:new(map_get(capacity, Options), maps:remove(on_mismatch, Options)),
            Filter = New#cuckoo_filter{is_filled = map_get(waits, World#world.kind)},
            launch(Id, Filter, created, {Origin, Origin, true}, World);
        {How, {Snapshot, Label, Tail, Saved}} ->
            {ok, Loaded} = cuckoo_filter:from_binary(Snapshot),
            History =
                case How of
                    saved -> {Label, cuckoo_filter_log:decode(Tail, Saved)};
                    unknown -> unknown
                end,
            Found = Loaded#cuckoo_filter{is_stale = map_get(has_source, World#world.kind)},
            launch(Id, Found, History, {Origin, Origin, true}, World)
    end.

restart(Id, World) ->
    case (host(Id, World))#host.disk of
        [] -> start(Id, new, World);
        Disk -> start(Id, pick([new, {unknown, pick(Disk)} | [{saved, pick(Disk)} || _ <- [1, 2, 3, 4]]]), World)
    end.

%% Its owner restarts. The next member finds these writes in the label, as it would in the files of version 0.6.
crash(Id, Writes, World) ->
    replace(Id, Writes, true, World).

%% Its owner crashes, and a caller starts a stand-in.
lose_owner(Id, World) ->
    replace(Id, [], false, World).

%% If the member itself was killed, its log is lost.
replace(Id, Writes, HasOwner, Before) ->
    IsOrderly = rand:uniform(5) > 1,
    Ended =
        case IsOrderly of
            true -> event(Id, abort, leaving(Id, Before));
            false -> Before
        end,
    #host{state = State, born = Born} = host(Id, Ended),
    #cuckoo_filter{ref = Ref} = Filter = cuckoo_filter_protocol:filter(State),
    set_clocks(Id, Ended),
    Write = fun({Call, Hashes}, Each) -> write_without_member(Id, Call, Hashes, Filter, Each) end,
    World = lists:foldl(Write, kill(Id, Ended), Writes),
    Log = [cuckoo_filter_protocol:log(State) || IsOrderly] ++ [none],
    launch(Id, Filter, {cuckoo_filter_nif:label(Ref), hd(Log)}, {new_origin(World), Born, HasOwner}, World).

write_without_member(Id, Call, Hashes, #cuckoo_filter{ref = Ref} = Filter, World) ->
    Results = cuckoo_filter_hashes:write(Call, Hashes, Filter),
    Made = [Hash || {Hash, Result} <- lists:zip(Hashes, Results), Call =:= delete orelse Result =:= ok],
    <<_, Label/binary>> = cuckoo_filter_nif:label(Ref),
    Amendment = <<(hd(atom_to_list(Call))), (length(Made)):32, (cuckoo_filter_hashes:pack(Made))/binary>>,
    cuckoo_filter_nif:set_label(Ref, <<0, Label/binary, Amendment/binary>>),
    element(2, note_call(Id, Call, Made, World)).

launch(Id, Filter, History, {Origin, Born, HasOwner}, #world{kind = Kind, pids = Pids} = Before) ->
    cuckoo_filter_expiry:keep(Filter, timing(Kind)),
    Options = options(Id, Before),
    IsNamed = Born =/= Origin orelse not map_get(waits, Kind),
    Config = #{
        name => simulated,
        vm => Born band (1 bsl 64 - 1),
        born => Born,
        is_live => Born =/= Origin,
        is_named => IsNamed,
        has_owner => HasOwner,
        timeout => ?TIMEOUT,
        timing => timing(Kind),
        on_mismatch => maps:get(on_mismatch, Options, stop),
        options => Options,
        is_free => fun(_) -> get({saving, Id}) =/= true end,
        log_limits => map_get(log_limits, Kind),
        segment_weight => map_get(segment_weight, Kind),
        window => map_get(window, Kind),
        least_piece => 512,
        patience => 2 * ?TIMEOUT,
        tolerance => 20,
        most_origins => hd([2 || map_get(folds, Kind)] ++ [32])
    },
    Clustered = Filter#cuckoo_filter{cluster = hd([sourced || map_get(has_source, Kind)] ++ [united])},
    State = cuckoo_filter_protocol:new(Config, Clustered, Origin, History, local(Id, Before)),
    Pid = c:pid(0, map_size(Pids), Id),
    Launch = fun(#host{drift = Drift, offset = Offset, skew = Skew, disk = Disk, filled = Filled, options = Own}) ->
        Kept = #host{drift = Drift, offset = Offset, skew = Skew, disk = Disk, filled = Filled, options = Own},
        Life = hd([named || IsNamed] ++ [joining]),
        Kept#host{
            pid = Pid,
            origin = Origin,
            born = Born,
            has_owner = HasOwner,
            state = State,
            life = Life,
            is_filled = Filter#cuckoo_filter.is_filled,
            must_fill = hd([Before#world.count || Born =:= Origin, map_get(has_source, Kind)] ++ [-1]),
            has_lost_a_peer = Born =/= Origin
        }
    end,
    erase({saving, Id}),
    Launched = change(Id, Launch, Before#world{pids = Pids#{Pid => Id}, weather = disturbed(Before)}),
    #world{calls = Calls} = Checked = simulator_elements:started(Id, History, Launched),
    World = Checked#world{calls = maps:filter(fun(_, Call) -> Call#caller.host =/= Id end, Calls)},
    Met = lists:foldl(fun(Other, Each) -> introduce(Id, Other, Each) end, World, others(Id, World)),
    event(Id, tick, later(1, Pid, {unanswered, 0}, Met)).

new_origin(#world{now = Now}) ->
    cuckoo_filter_vector:new_origin(Now + 1, rand:uniform(1 bsl 60)).

timing(#{has_ttl := true}) -> {?TTL, true};
timing(#{has_ttl := false}) -> undefined.

options(Id, #world{kind = #{room := Room, has_ttl := HasTtl}} = World) ->
    Shared = #{
        capacity => hd([200 || Room =:= plenty] ++ [?CAPACITY]),
        grow => Room =:= growing,
        generations => hd([8 || HasTtl] ++ [undefined]),
        unique => true,
        fingerprint_size => 32
    },
    maps:merge(Shared, (host(Id, World))#host.options).

%% Its peers notice when their connection lets them.
kill(Id, #world{calls = Calls} = World) ->
    #host{pid = Pid} = host(Id, World),
    Down = change(Id, fun(Host) -> Host#host{state = down, held = none} end, World#world{
        calls = maps:filter(fun(_, Call) -> Call#caller.host =/= Id end, Calls), weather = disturbed(World)
    }),
    lists:foldl(fun(Other, Each) -> signal(Id, Other, {lost, Pid}, Each) end, Down, others(Id, Down)).

leave(Id, World) ->
    event(Id, {leave, World#world.weather =/= storm orelse rand:uniform(2) =:= 1}, leaving(Id, World)).

linger(Id, World) ->
    leave(Id, change(Id, fun(Host) -> Host#host{lingers = true} end, World)).

leaving(Id, World) ->
    change(Id, fun(Host) -> Host#host{life = leaving} end, World#world{weather = disturbed(World)}).

pause(Id, Time, World) ->
    Paused = change(Id, fun(Host) -> Host#host{held = []} end, World#world{weather = disturbed(World)}),
    later(Time, (host(Id, World))#host.pid, resume, Paused).

%% Its clock stands still during the pause, as that of a suspended machine does.
stand_still(Id, Time, World) ->
    pause(Id, Time, change(Id, fun(#host{offset = Offset} = Host) -> Host#host{offset = Offset - Time} end, World)).

disturbed(#world{weather = calm}) -> fair;
disturbed(#world{weather = Weather}) -> Weather.

save(Id, World) ->
    save(Id, cuckoo_filter_protocol:filter((host(Id, World))#host.state), World).

save(_, #cuckoo_filter{is_filled = false}, World) ->
    World;
save(Id, #cuckoo_filter{ref = Ref}, World) ->
    set_clocks(Id, World),
    #host{state = State} = host(Id, World),
    {Snapshot, Label} = cuckoo_filter_wait:in_turn(fun() -> cuckoo_filter_nif:export_labelled(Ref) end),
    {Then, _, _} = cuckoo_filter_label:read(Label),
    Now = local(Id, World),
    Saved =
        {Snapshot, Label,
            cuckoo_filter_log:encode(cuckoo_filter_log:tail(Then, cuckoo_filter_protocol:log(State)), Now), Now},
    change(Id, fun(Host) -> Host#host{disk = [Saved | Host#host.disk]} end, World).

hold_for_a_save(Id, Time, World) ->
    put({saving, Id}, true),
    later(Time, (host(Id, World))#host.pid, saved, World#world{weather = disturbed(World)}).

is_saving(Id) ->
    get({saving, Id}) =:= true.

%% Empties the member's filter. Its heartbeats say that it was rebuilt, until it has taken another's copy.
rebuild(Id, World) ->
    Filter = cuckoo_filter_protocol:filter((host(Id, World))#host.state),
    ok = cuckoo_filter_handle:clear(Filter),
    change(Id, fun(Host) -> Host#host{is_rebuilt = true, dropped = simulator_elements:keys(World)} end, World).

%% Restarts the member from a snapshot that also has a key which only a source has added.
start_with_unlogged(Id, Key, Before) ->
    #host{state = State} = Host = host(Id, Before),
    #cuckoo_filter{ref = Ref} = cuckoo_filter_protocol:filter(State),
    ok = cuckoo_filter_nif:call_hash(Ref, add, Key),
    cuckoo_filter_label:write(Ref, log(Host), true, none),
    World = kill(Id, save(Id, Before)),
    start(Id, {saved, hd((host(Id, World))#host.disk)}, World).

%%% Callers

call(Id, Call, Hashes, Before) ->
    {Number, World} = note_call(Id, Call, Hashes, Before),
    submit(Number, here, World).

%% A caller of `add_new' begins after this delay.
claim(Id, {Delay, Hash}, World) ->
    later(Delay, (host(Id, World))#host.pid, {claim, Hash}, World).

%% The member finds two callers of `add_new' in its mailbox, who have picked this home.
claim_together(Id, {Home, Hash}, Before) ->
    {Numbers, World} = lists:mapfoldl(fun(_, Each) -> note_call(Id, add_new, [Hash], Each) end, Before, [1, 2]),
    submit_all(Numbers, (host(Home, World))#host.pid, World).

refresh(Id, Before) ->
    {Number, World} = note_call(Id, refresh, [], Before),
    event(Id, {refresh, Number}, World).

%% A caller asks whether it is ready for so many members.
doubt(Id, Members, World) ->
    event(Id, {doubted, Members}, World).

%% A row is committed before its add, and removed as its delete is called.
note_call(Id, Call, Hashes, #world{count = Count, now = Now, rows = Rows, removed = Removed} = World) ->
    {Gone, New} =
        case Call of
            clear -> {maps:keys(Rows), []};
            delete -> {Hashes, []};
            _ -> {[], Hashes}
        end,
    Noted = #caller{
        host = Id, call = Call, hashes = Hashes, at = Now, order = Count, deadline = local(Id, World) + ?TIMEOUT
    },
    {Count, World#world{
        count = Count + 1,
        calls = (World#world.calls)#{Count => Noted},
        rows = maps:merge(maps:without(Gone, Rows), maps:from_keys(New, Count)),
        removed = maps:merge(Removed, maps:from_keys(Gone, Count))
    }}.

submit(Number, Home, World) ->
    submit_all([Number], Home, World).

submit_all([First | _] = Numbers, Home, #world{calls = Calls} = World) ->
    Together = [
        #call{from = Number, function = Call, hashes = Hashes, home = Home, deadline = Deadline}
     || Number <- Numbers, #caller{call = Call, hashes = Hashes, deadline = Deadline} <- [map_get(Number, Calls)]
    ],
    event((map_get(First, Calls))#caller.host, {calls, Together}, World).

try_to_claim(Number, #world{calls = Calls} = World) ->
    #caller{host = Id, hashes = [Hash], deadline = Deadline} = map_get(Number, Calls),
    #host{standing = #{peers := Peers}} = Host = host(Id, World),
    Others = [{id_of(Pid, World), Pid} || local(Id, World) < Deadline, {Pid, {in_step, _, _}} <- maps:to_list(Peers)],
    case contains(Host, Hash) of
        true -> answer(Number, {ok, [{error, already_exists}]}, World);
        false -> submit(Number, cuckoo_filter_writes:home(Hash, [{Id, here} | Others]), World)
    end.

answer(Number, Answer, #world{calls = Calls} = World) ->
    #caller{host = Id} = Call = map_get(Number, Calls),
    #host{pid = Pid, standing = #{repeats_adds := Repeats}} = host(Id, World),
    case Answer of
        again -> later(1, Pid, {again, Number}, World);
        {ok, [{error, already_exists}]} when Repeats -> later(0, Pid, {found, Number}, World);
        {decided, _} when Call#caller.call =:= delete -> World;
        {decided, [ok]} -> later(0, Pid, {won, Number}, simulator_calls:decided(Call, World));
        _ -> simulator_calls:answered(Call, Answer, World#world{calls = maps:remove(Number, Calls)})
    end.

%%% The network

%% Cuts a host off from these others. A link that is `closed' is disconnected. One that is `lossy' loses every
%% message, and one that is `busy' holds them back.
cut(Id, Others, How, World) ->
    Cut = fun(Other, #world{cuts = Cuts} = Each) ->
        case {Cuts, How} of
            {#{{Id, Other} := _}, _} ->
                Each;
            {_, closed} ->
                [#host{pid = Own}, #host{pid = Theirs}] = [host(Id, Each), host(Other, Each)],
                Closed = Each#world{cuts = Cuts#{{Id, Other} => closed, {Other, Id} => closed}},
                later(0, Own, {lost, Theirs}, later(0, Theirs, {lost, Own}, Closed));
            _ ->
                Each#world{cuts = Cuts#{{Id, Other} => {How, []}, {Other, Id} => {How, []}}}
        end
    end,
    lists:foldl(Cut, World#world{weather = disturbed(World)}, Others -- [Id]).

mend(#world{cuts = Cuts} = World) ->
    mend(maps:keys(Cuts), World).

mend(Links, #world{cuts = Cuts} = World) ->
    Mend = fun
        ({{From, To}, closed}, Each) -> introduce(From, To, Each);
        ({_, {_, Held}}, Each) -> lists:foldr(fun({Pid, Event}, Sum) -> later(1, Pid, Event, Sum) end, Each, Held)
    end,
    lists:foldl(Mend, World#world{cuts = maps:without(Links, Cuts)}, lists:sort(maps:to_list(maps:with(Links, Cuts)))).

introduce(Id, Other, World) ->
    case {host(Id, World), host(Other, World)} of
        {#host{state = A, pid = Own}, #host{state = B, pid = Theirs}} when A =/= down, B =/= down ->
            signal(Id, Other, {met, Own}, signal(Other, Id, {met, Theirs}, World));
        _ ->
            World
    end.

%% What distribution itself says is never lost, unless the connection is.
signal(From, To, Event, #world{cuts = Cuts, latency = Latency} = World) ->
    #host{pid = Pid} = host(To, World),
    case {Cuts, Event} of
        {#{{From, To} := closed}, _} -> World;
        {#{{From, To} := {How, Held}}, _} -> World#world{cuts = Cuts#{{From, To} := {How, [{Pid, Event} | Held]}}};
        {_, {met, _}} -> later(0, Pid, Event, World);
        {_, {lost, _}} -> later(Latency + 1, Pid, Event, World)
    end.

transmit(How, From, Pid, Event, #world{cuts = Cuts, weather = Weather, latency = Latency} = World) ->
    Link = {From, id_of(Pid, World)},
    case {Cuts, Weather =:= storm andalso rand:uniform(100)} of
        {#{Link := {busy, [_ | _]}}, _} when How =:= send_if_idle -> World;
        {#{Link := {busy, Held}}, _} -> World#world{cuts = Cuts#{Link := {busy, [{Pid, Event} | Held]}}};
        {#{Link := _}, _} -> World;
        {_, false} -> later(Latency, Pid, Event, World);
        {_, Dice} when Dice =< 8 -> World;
        {_, Dice} when Dice =< 12 -> later(rand:uniform(150), Pid, Event, World);
        {_, Dice} when Dice =< 16 -> later(rand:uniform(150), Pid, Event, later(1, Pid, Event, World));
        _ -> later(rand:uniform(4), Pid, Event, World)
    end.

%% A monitor fires at once for a peer that is gone already, or whose node is not connected.
watch(Id, Peer, #world{cuts = Cuts} = World) ->
    Other = id_of(Peer, World),
    case {host(Other, World), maps:get({Id, Other}, Cuts, open)} of
        {_, closed} -> later(0, (host(Id, World))#host.pid, {lost, Peer}, World);
        {#host{pid = Peer, state = State}, _} when State =/= down -> World;
        _ -> signal(Other, Id, {lost, Peer}, World)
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

arrive(Pid, Event, #world{now = Now} = World) ->
    Id = id_of(Pid, World),
    case host(Id, World) of
        #host{state = State, pid = Other} when State =:= down; Other =/= Pid ->
            World;
        #host{held = Held} when Event =:= resume ->
            Woken = change(Id, fun(Host) -> Host#host{held = none, woke = Now} end, World),
            lists:foldr(fun(Each, Sum) -> arrive(Pid, Each, Sum) end, Woken, Held);
        #host{held = none} ->
            perform(Id, Pid, Event, World);
        #host{held = Held} ->
            change(Id, fun(Host) -> Host#host{held = [Event | Held]} end, World)
    end.

perform(Id, Pid, {at, Time, Event}, World) ->
    case Time - local(Id, World) of
        Left when Left > 0 -> later(max(Left - Left div 50, 1), Pid, {at, Time, Event}, World);
        _ -> event(Id, Event, World)
    end;
perform(Id, Pid, {work, Work, Fun}, World) ->
    set_clocks(Id, World),
    Result = Fun(),
    Copies = [{Pid, element(1, binary_to_term(Label))} || {ok, {_, Label}} <- [Result], is_binary(Label)],
    later(rand:uniform(10), Pid, {done, Work, Result}, World#world{copies = Copies ++ World#world.copies});
%% A source reads its rows at one moment, and adds them at a later one.
perform(_, Pid, {read, Work, Filter}, #world{rows = Rows, weather = Weather} = World) ->
    case World#world.is_source_down orelse (Weather =:= storm andalso rand:uniform(8) =:= 1) of
        true -> later(1, Pid, {done, Work, {error, down}}, World);
        false -> later(rand:uniform(40), Pid, {fill, Work, Filter, lists:sort(maps:keys(Rows))}, World)
    end;
perform(Id, _, {fill, Work, Filter, Hashes}, World) ->
    case host(Id, World) of
        #host{fill = {Work, Began}} ->
            set_clocks(Id, World),
            lists:foreach(fun(Hash) -> cuckoo_filter:add_hash(Filter, Hash) end, Hashes),
            event(Id, {done, Work, ok}, change(Id, fun(Host) -> Host#host{filled = Began} end, World));
        #host{} ->
            World
    end;
perform(Id, _, saved, World) ->
    erase({saving, Id}),
    World;
perform(Id, _, {claim, Hash}, Before) ->
    {Number, World} = note_call(Id, add_new, [Hash], Before),
    try_to_claim(Number, World);
perform(Id, _, {again, Number}, #world{calls = Calls, now = Now} = World) ->
    case map_get(Number, Calls) of
        #caller{call = add_new} ->
            try_to_claim(Number, World);
        Call ->
            Renewed = Call#caller{at = Now, deadline = local(Id, World) + ?TIMEOUT},
            submit(Number, here, World#world{calls = Calls#{Number := Renewed}})
    end;
%% The add that follows an `add_new' is a write of its own.
perform(Id, Pid, {found, Number}, #world{calls = Calls} = World) ->
    Add = (map_get(Number, Calls))#caller{call = add},
    perform(Id, Pid, {again, Number}, World#world{calls = Calls#{Number := Add}});
perform(_, _, {won, Number}, #world{calls = Calls} = World) ->
    submit(Number, here, World#world{calls = Calls#{Number := (map_get(Number, Calls))#caller{call = add}}});
perform(Id, _, Event, World) ->
    event(Id, Event, World).

event(Id, Event, #world{kind = Kind, reductions = Reductions} = World) ->
    #host{state = State} = Before = host(Id, World),
    set_clocks(Id, World),
    map_get(has_ttl, Kind) andalso cuckoo_filter_expiry:keep(cuckoo_filter_protocol:filter(State), timing(Kind)),
    Began = reductions(World),
    {Effects, Next} = cuckoo_filter_protocol:handle(Event, local(Id, World), State),
    Worked = World#world{reductions = Reductions + reductions(World) - Began},
    say("~b ~0P~n        -> ~0P", [Id, Event, 40, Effects, 40], World),
    Shown = change(Id, fun(Host) -> lists:foldl(fun show/2, Host#host{state = Next}, Effects) end, Worked),
    Checked = simulator_standing:step(Id, Event, simulator_elements:step(Id, Before, Effects, Shown)),
    lists:foldl(fun(Effect, Each) -> effect(Id, Before#host.pid, Effect, Each) end, Checked, Effects).

reductions(#world{is_long = true}) -> element(2, process_info(self(), reductions));
reductions(#world{}) -> 0.

show({standing, Standing}, Host) -> Host#host{standing = Standing};
show({publish, _}, #host{life = joining} = Host) -> Host#host{life = named};
show({joined, ok}, #host{life = named} = Host) -> Host#host{life = serving};
show({report, {caught_up, How, _, ok}}, Host) when How =/= replay -> Host#host{is_rebuilt = false};
show({report, {failed, Reason}}, Host) -> Host#host{failure = Reason};
show(_, Host) -> Host.

effect(Id, Pid, Effect, Before) ->
    case host(Id, Before) of
        #host{state = State, pid = Pid} when State =/= down ->
            carry_out(Id, Pid, Effect, simulator_effects:check(Id, Effect, Before));
        #host{} ->
            Before
    end.

carry_out(Id, Pid, Effect, #world{cuts = Cuts, count = Count} = World) ->
    case Effect of
        {How, To, Message} when How =:= send; How =:= send_if_idle ->
            transmit(How, Id, To, {message, Pid, local(Id, World), as_sent(Message, host(Id, World))}, World);
        {reply, Number, Answer} ->
            answer(Number, Answer, World);
        {timer, Delay, Event} ->
            later(Delay - Delay div 50, Pid, {at, local(Id, World) + Delay, Event}, World);
        {watch, Peer} ->
            watch(Id, Peer, World);
        {reach, _} ->
            mend([Link || {{From, To} = Link, closed} <- maps:to_list(Cuts), From =:= Id orelse To =:= Id], World);
        {work, Work, Fun} ->
            later(rand:uniform(10), Pid, {work, Work, Fun}, World);
        {fill, Work, Filter} ->
            Filling = change(Id, fun(Host) -> Host#host{fill = {Work, Count}} end, World),
            later(rand:uniform(10), Pid, {read, Work, Filter}, Filling);
        {cancel, _} ->
            %% A clear has made the fill needless, unless the member has yet to be filled.
            IsNeedless = need(host(Id, World)) =/= missing,
            End = fun
                (#host{fill = {_, Began}} = Host) when IsNeedless -> Host#host{fill = none, filled = Began};
                (Host) -> Host#host{fill = none}
            end,
            change(Id, End, World);
        {joined, {error, Reason}} ->
            kill(Id, change(Id, fun(Host) -> Host#host{failure = Reason} end, World));
        {left, How} ->
            Saved = save(Id, change(Id, fun(Host) -> Host#host{failure = How} end, World)),
            case host(Id, Saved) of
                #host{lingers = true} -> lose_owner(Id, Saved);
                #host{lingers = false} -> kill(Id, Saved)
            end;
        _ ->
            World
    end.

as_sent({heartbeat, Said}, #host{is_rebuilt = true}) -> {heartbeat, Said#{is_rebuilt := true, has_extras := true}};
as_sent(Message, _) -> Message.

%% The time on a host's monotonic clock.
local(Id, #world{now = Now} = World) ->
    #host{drift = Drift, offset = Offset} = host(Id, World),
    Offset + Now + Now * Drift div 100.

set_clocks(_, #world{kind = #{has_ttl := false}}) ->
    ok;
set_clocks(Id, #world{now = Now} = World) ->
    cuckoo_filter_nif:stop_clocks({local(Id, World), 1000000000 + Now + (host(Id, World))#host.skew}).

%%% Looking at it

host(Id, #world{hosts = Hosts}) ->
    map_get(Id, Hosts).

ids(#world{hosts = Hosts}) ->
    lists:seq(1, map_size(Hosts)).

id_of(Pid, #world{pids = Pids}) ->
    map_get(Pid, Pids).

others(Id, World) ->
    [Other || Other <- ids(World), Other =/= Id, (host(Other, World))#host.state =/= down].

change(Id, Change, #world{hosts = Hosts} = World) ->
    World#world{hosts = Hosts#{Id := Change(map_get(Id, Hosts))}}.

%% Whether callers can use it.
is_up(Id, World) ->
    #host{state = State, life = Life, held = Held} = host(Id, World),
    State =/= down andalso Life =/= joining andalso Held =:= none.

log(#host{state = State}) ->
    cuckoo_filter_protocol:log(State).

need(#host{state = State}) ->
    #cuckoo_filter{ref = Ref} = cuckoo_filter_protocol:filter(State),
    element(4, binary_to_term(cuckoo_filter_nif:label(Ref))).

contains(#host{state = State}, Hash) ->
    cuckoo_filter_nif:call_hash((cuckoo_filter_protocol:filter(State))#cuckoo_filter.ref, contains, Hash).

say(Format, Args, #world{now = Now}) ->
    get(trace) =:= true andalso io:format("~5b " ++ Format ++ "~n", [Now | Args]).
