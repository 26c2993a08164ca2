%% The simulator's checks of what a member sends and reports.
-module(simulator_effects).

-include_lib("stdlib/include/assert.hrl").
-include("simulator.hrl").

-export([check/3]).

-import(cuckoo_filter_vector, [covers/2, has/2]).
-import(simulator_world, [host/2, id_of/2, change/3]).
-import(simulator_elements, [vector/2, mentions/2, tally/3]).

check(Id, {send_if_idle, To, Message}, World) ->
    ?assertNotEqual(calm, World#world.weather, may_drop_in_a_calm),
    check(Id, {send, To, Message}, World);
%% A write that is sent again without some hashes has refused their callers.
check(_, {send, To, {write, #write{kind = add, origin = Origin, number = Number} = Sent, _}}, Before) ->
    #world{writes = Writes, waived = Waived} = World = count_write(To, Before),
    Left = [
        {Origin, Number, Hash}
     || #seen{write = #write{origin = O, number = N, hashes = Hashes}} <- Writes,
        O =:= Origin andalso N =:= Number andalso Hashes =/= Sent#write.hashes,
        <<Hash:64>> <= Hashes,
        not mentions(Sent, Hash)
    ],
    tally(refusals, Left =/= [], World#world{waived = maps:merge(Waived, maps:from_keys(Left, []))});
check(_, {send, To, {write, _, _}}, World) ->
    count_write(To, World);
check(Id, {send, To, {heartbeat, Heartbeat}}, #world{heartbeats = Heartbeats} = World) ->
    case Heartbeats of
        #{{Id, To} := #{acked := Same}} when Same =:= map_get(acked, Heartbeat) -> ok;
        #{} -> check_acked(Heartbeat, World)
    end,
    tally(heartbeats, true, World#world{heartbeats = Heartbeats#{{Id, To} => Heartbeat}});
%% A full heartbeat would have said nothing new. The member gives one if it is told of a heartbeat that it has missed.
check(Id, {send, To, {unchanged, _}}, #world{heartbeats = Heartbeats, count = Count} = World) when Count rem 4 =:= 0 ->
    Now = simulator_world:local(Id, World),
    Asked = {message, To, Now + (1 bsl 30), {unchanged, 1 bsl 30}},
    {Effects, _} = cuckoo_filter_protocol:handle(Asked, Now, (host(Id, World))#host.state),
    [Full] = [Heartbeat || {send, Pid, {heartbeat, Heartbeat}} <- Effects, Pid =:= To],
    News = fun(Heartbeat) -> maps:without([count, wants_answer], Heartbeat) end,
    ?assertEqual(News(Full), News(map_get({Id, To}, Heartbeats)), not_unchanged),
    tally(rest, true, World);
check(Id, {send, _, {copy, _}}, World) ->
    ?assertNotEqual(calm, World#world.weather, {copies_in_a_calm, Id}),
    World;
check(_, {report, united}, #world{unions = {Count, _}, count = Order} = World) ->
    ?assert(Count < 15, endless_unions),
    tally(united, true, World#world{has_warned = true, unions = {Count + 1, Order}});
check(_, {report, deletes_undone}, World) ->
    ?assertNotEqual(calm, World#world.weather, deletes_undone_in_a_calm),
    tally(deletes_undone, true, World#world{has_warned = true});
check(Id, {report, {caught_up, How, _, ok}}, World) ->
    tally(How, true, change(Id, fun(Host) -> Host#host{failure = none} end, World));
%% From now on its owner would save it. So it has had its source's rows, or has every write that it has heard
%% of and that a peer still has.
check(Id, {publish, #cuckoo_filter{is_filled = true, cluster = Cluster}}, #world{hosts = Hosts} = World) when
    not (map_get(Id, Hosts))#host.is_filled
->
    #host{standing = #{is_stranded := IsStranded}, surely = Surely} = Host = host(Id, World),
    case {Cluster, Host#host.fill} of
        {sourced, {_, Began}} -> ?assertEqual(Began, Host#host.filled, filled_too_early);
        {sourced, none} -> ?assertNotEqual(-1, Host#host.filled, filled_too_early);
        {united, _} -> ?assert(IsStranded orelse covers(vector(Host, World), Surely), filled_too_early)
    end,
    change(Id, fun(Each) -> Each#host{is_filled = true} end, World);
check(Id, {fill, _, _}, World) ->
    ?assert((host(Id, World))#host.has_owner, stand_in_fills),
    tally(fills, true, World);
check(Id, {left, handed_over}, World) ->
    #host{standing = #{peers := Peers}} = Host = host(Id, World),
    %% It cannot know that its heir has just been killed.
    IsHeir = fun(Pid) ->
        Heir = host(id_of(Pid, World), World),
        Heir#host.pid =/= Pid orelse Heir#host.state =:= down orelse
            (Heir#host.has_owner andalso covers(vector(Heir, World), vector(Host, World)))
    end,
    ?assert(lists:any(IsHeir, maps:keys(Peers)), left_too_early),
    World;
check(_, _, World) ->
    World.

count_write(To, World) ->
    tally({writes_to, id_of(To, World)}, true, World).

%% A fill stands for the acknowledged writes. So those must include what an acknowledged delete had seen.
check_acked(#{acked := Acked, origin := Own}, #world{writes = Writes, kind = #{folds := false}}) ->
    Seen = [Write#write.seen || #seen{write = Write} <- Writes, Write#write.origin =:= Own, has(Acked, Write)],
    ?assertEqual([], [Vector || Vector <- Seen, not covers(Acked, Vector)], seen_is_not_acked);
check_acked(_, _) ->
    ok.
