%% How a simulated history ends. All members are in step and ready by now, with whatever past the history gave them.
%% Each ending does one thing to them, after which it is known what they must do.
-module(simulator_endings).

-include_lib("stdlib/include/assert.hrl").
-include("simulator.hrl").

-export([all/0, play/1, shut_down/1]).

-import(simulator, [act/3, race/1, settle/1, key/1, fresh_key/0]).
-import(simulator_world, [host/2, ids/1, change/3, call/4, pass/2, cut/4, mend/1, kill/2, start/3, contains/2]).
-import(chaos, [pick/1]).

all() ->
    Any = #{has_source => false, has_ttl => false, hosts => 2, log_limits => {1, 1}, window => 1, waits => true},
    [Ending || {Ending, _, _} <- endings(Any)].

play(#world{kind = #{room := plenty} = Kind} = Healed) ->
    %% What the storm has delayed arrives meanwhile.
    World = settle(pass(2 * ?TIMEOUT, Healed)),
    Possible = [Ending || {Ending, Weight, true} <- endings(Kind), _ <- lists:seq(1, Weight)],
    Ending = hd([Given || #{ending := Given} <- [Kind], Given =/= any] ++ [pick(Possible)]),
    simulator_world:say("ending with ~p", [Ending], World),
    case simulator_standing:are_ready(World) of
        true -> simulator_elements:tally(Ending, true, ending(Ending, one_wins(World#world{weather = calm})));
        false -> World
    end;
play(World) ->
    World.

%% This is for members that cannot get in step, or be ready. That must not hold up a shutdown.
shut_down(World) ->
    Id = pick(ids(World)),
    Left = pass(8 * ?TIMEOUT, simulator_world:leave(Id, World)),
    ?assertMatch(#host{state = down}, host(Id, Left), never_left),
    still_get_writes(pass(5 * ?TIMEOUT, settle(Left))).

%% Only deletes can make room, so a member without room must get them.
still_get_writes(World) ->
    Deleted = pass(5, call(1, delete, [fresh_key()], World)),
    Full = [Id || Id <- tl(ids(World)), (host(Id, World))#host.failure =:= not_enough_space],
    ?assertEqual([], [Id || Id <- Full, writes_to(Id, Deleted) =:= writes_to(Id, World)], gets_no_writes),
    Deleted.

%% Each with how often it is played, and whether it can be.
endings(#{has_source := HasSource, has_ttl := HasTtl, hosts := Hosts, log_limits := {Limit, _}} = Kind) ->
    IsPlain = not HasSource andalso not HasTtl,
    IsFullSize = Limit > 1 bsl 20 andalso map_get(window, Kind) > 8,
    [
        {quiet, 6, true},
        {busy_links, 6, true},
        {frozen_home, 6, true},
        {clear_behind_a_save, 6, true},
        {clear_behind_a_short_save, 6, true},
        {disconnected_shutdown, 6, true},
        {writes_after_a_shutdown, 8, true},
        {shutdown_beside_a_stand_in, 3, true},
        {start_beside_frozen_members, 4, true},
        {drift, 1, true},
        {suspended_host, 4, not HasTtl},
        {late_writes, 15, HasTtl andalso not HasSource},
        {pause_in_a_replay, 15, HasTtl andalso not HasSource},
        {beyond_the_logs, 12, IsPlain andalso Limit < 1 bsl 20},
        {lost_rows, 30, HasSource andalso not HasTtl},
        {blind_delete_in_a_fill, 15, HasSource andalso not HasTtl andalso Hosts > 2},
        {unknown_node, 15, HasSource andalso not HasTtl},
        {quick_replacement, 6, HasSource},
        {stale_key_in_a_refresh, 15, HasSource andalso not HasTtl},
        {clear_in_a_first_fill, 20, HasSource andalso not HasTtl andalso not map_get(waits, Kind)},
        {refresh, 10, HasSource},
        {refresh_after_growth, 10, HasSource andalso not HasTtl},
        {source_down, 6, HasSource},
        {two_refusals, 30, HasSource andalso not HasTtl andalso Hosts > 2},
        {rebuilt_peer, 6, IsPlain},
        {unlogged_elements, 6, IsPlain},
        {other_options, 12, not HasSource},
        {slow_join, 4, not HasSource},
        {far_behind, 4, IsPlain},
        {long_split, 6, IsPlain andalso IsFullSize andalso Hosts > 2},
        {deletes_from_far_behind, 6, IsPlain andalso IsFullSize}
    ].

one_wins(Before) ->
    {Key, Racing} = race(Before),
    simulator_elements:tally(calm_races, true, has_one_winner(Key, pass(35, Racing))).

has_one_winner(Key, #world{races = Races, calls = Calls} = World) ->
    ?assertMatch({{_, [_]}, 0}, {map_get(Key, Races), map_size(Calls)}, not_one_winner),
    all_have([Key], ids(World), World).

all_have(Keys, Ids, World) ->
    ?assertEqual([], [{Id, Key} || Id <- Ids, Key <- Keys, not contains(host(Id, World), Key)], missing),
    World.

none_has(Keys, Ids, World) ->
    ?assertEqual([], [{Id, Key} || Id <- Ids, Key <- Keys, contains(host(Id, World), Key)], found),
    World.

%% These members count each other.
count(Ids, World) ->
    Counted = fun(Id) ->
        [Id | [simulator_world:id_of(Pid, World) || Pid <- simulator_standing:counted(host(Id, World))]]
    end,
    ?assertEqual([], [Id || Id <- Ids, Ids -- Counted(Id) =/= []], uncounted),
    World.

elements(Id, World) ->
    [Key || Key <- simulator_elements:keys(World), contains(host(Id, World), Key)].

answered(World) ->
    ?assertEqual(#{}, World#world.calls, unanswered),
    World.

%% The heartbeats that follow a last write are lost, too briefly to put anyone out of step. Then all come to rest, with
%% logs within their limits.
ending(quiet, #world{kind = #{log_limits := {Usual, Higher}, folds := Folds}} = World) ->
    Written = pass(8, call(1, add, [fresh_key()], World)),
    Lossy = pass(?TIMEOUT div 4, Written#world{cuts = #{{2, 1} => {lossy, []}}}),
    Heard = pass(?TIMEOUT, Lossy#world{cuts = #{}}),
    simulator_standing:all_have_heard(Heard),
    #world{tally = #{heartbeats := Before}} = Quiet = pass(5 * ?TIMEOUT, Heard),
    Resting = pass(?TIMEOUT, Quiet),
    Folds orelse ?assertMatch(#{heartbeats := Before}, Resting#world.tally, restless),
    [
        ?assert(cuckoo_filter_log:bytes(simulator_world:log(Host)) =< hd([Higher || HasLost] ++ [Usual]), log_too_long)
     || #host{has_lost_a_peer = HasLost} = Host <- maps:values(Resting#world.hosts)
    ],
    Resting;
%% A busy connection delays a race and many adds. It drops none of them, and holds only so many.
ending(busy_links, #world{kind = #{window := Window}} = World) ->
    {Key, Racing} = race(cut(1, ids(World), busy, World)),
    Keys = [fresh_key() || _ <- lists:seq(1, 16)],
    #world{cuts = #{{1, 2} := {busy, Held}}} =
        Full = lists:foldl(fun(Each, Sum) -> pass(2, call(1, add, [Each], Sum)) end, Racing, Keys),
    ?assert(length([Write || {_, {message, _, _, {write, Write, _}}} <- Held]) =< Window + 1, unbounded),
    Done = pass(40, mend(Full)),
    all_have(Keys, ids(Done), has_one_winner(Key, count(ids(Done), Done)));
%% Whoever is the home, every caller is answered, and one wins at least.
ending(frozen_home, World) ->
    {Key, #world{races = Races, now = Now} = Racing} = race(simulator_world:pause(1, 3 * ?TIMEOUT div 2, World)),
    Shared = fresh_key(),
    Claimed = simulator_world:claim_together(2, {1, Shared}, Racing#world{races = Races#{Shared => {Now, []}}}),
    Writes = hd([2 || map_get(has_source, World#world.kind)] ++ [1]),
    Done = answered(pass(Writes * ?TIMEOUT + 15, Claimed)),
    ?assertMatch(#{Key := {_, [_ | _]}, Shared := {_, [_]}}, Done#world.races, no_winner),
    settle(Done);
%% No other write waits with a clear on the member that saves. Another member's writes wait for a timeout at most.
ending(clear_behind_a_save, World) ->
    {Id, Before} = {pick([1, 2]), elements(1, World)},
    Cleared = pass(3, call(Id, clear, [], simulator_world:hold_for_a_save(1, 2 * ?TIMEOUT, World))),
    Adding = call(2, add, [fresh_key()], call(1, add, [fresh_key()], Cleared)),
    #world{calls = Calls} = Added = pass(hd([30 || Id =:= 1] ++ [?TIMEOUT + 5]), Adding),
    ?assertEqual([], [Call || #caller{call = add} = Call <- maps:values(Calls)], waits_with_a_clear),
    none_has(Before, ids(World), settle(Added));
%% The member that saves stays in step, and has the add that follows the clear when that returns.
ending(clear_behind_a_short_save, World) ->
    Key = fresh_key(),
    Cleared = pass(8, call(2, clear, [], simulator_world:hold_for_a_save(1, ?TIMEOUT div 3, World))),
    IsAnswered = fun(Each) -> map_size((count(ids(Each), Each))#world.calls) =:= 0 end,
    all_have([Key], ids(World), until(IsAnswered, call(2, add, [Key], Cleared)));
ending(disconnected_shutdown, World) ->
    Key = fresh_key(),
    Left = pass(
        ?TIMEOUT, simulator_world:leave(1, pass(5, call(1, add, [Key], pass(1, cut(1, ids(World), closed, World)))))
    ),
    ?assertMatch(#host{state = down, failure = handed_over}, host(1, Left)),
    ?assert(lists:any(fun(Id) -> contains(host(Id, Left), Key) end, tl(ids(Left))), lost_in_a_shutdown),
    Left;
%% The others have a stand-in's writes when those return, and its delete has seen their latest add. They do not miss it.
ending(writes_after_a_shutdown, Before) ->
    %% A new VM makes the others reload for any loss in their past.
    World = settle(pass(4 * ?TIMEOUT, settle(simulator_world:leave(1, Before)))),
    {Added, Deleted, Others} = {fresh_key(), fresh_key(), tl(ids(World))},
    Left = until(fun(Each) -> not (host(1, Each))#host.has_owner end, simulator_world:linger(1, World)),
    Missed = answered(pass(10, call(2, add, [Deleted], simulator_world:pause(1, 10, Left)))),
    Called = call(1, delete, [Deleted], call(1, add, [Added], Missed)),
    Killed = kill(1, until(fun(Each) -> map_size(Each#world.calls) =:= 0 end, Called)),
    Later = pass(3 * ?TIMEOUT, none_has([Deleted], Others, all_have([Added], Others, Killed))),
    Joined = settle(start(1, new, Later)),
    ?assertEqual(fills(World) + length([1 || map_get(has_source, World#world.kind)]), fills(Joined), needless_fill),
    Joined;
%% A stand-in is no heir, and is not waited for.
ending(shutdown_beside_a_stand_in, World) ->
    Lingering = lists:foldl(fun(Id, Each) -> pass(40, simulator_world:linger(Id, Each)) end, World, tl(ids(World))),
    Left = pass(?TIMEOUT + 30, simulator_world:leave(1, Lingering)),
    ?assertMatch(#host{state = down, failure = alone}, host(1, Left)),
    Left;
%% The start returns, but the member cannot know what it lacks.
ending(start_beside_frozen_members, World) ->
    Freeze = fun(Id, Each) -> simulator_world:pause(Id, 4 * ?TIMEOUT, Each) end,
    Started = pass(3 * ?TIMEOUT, start(1, new, lists:foldl(Freeze, pass(10, kill(1, World)), tl(ids(World))))),
    ?assertMatch(#host{life = serving, standing = #{is_ready := false}}, host(1, Started)),
    settle(Started);
%% Long enough for two clocks to drift apart by a whole timeout.
ending(drift, World) ->
    lists:foldl(fun(_, Each) -> one_wins(pass(3 * ?TIMEOUT, Each)) end, World, lists:seq(1, 18));
ending(suspended_host, World) ->
    Woken = settle(pass(3 * ?TIMEOUT, simulator_world:stand_still(1, pick([75, 95, 150]), World))),
    lists:foldl(fun(_, Each) -> one_wins(Each) end, (settle(pass(?TIMEOUT, Woken)))#world{weather = calm}, [1, 2, 3]);
%% An element that has expired on its way is not stored. `simulator_elements' checks that at each step.
ending(late_writes, World) ->
    settle(mend(pass(4 * ?TTL, call(2, add, [fresh_key()], cut(1, ids(World), busy, World)))));
ending(pause_in_a_replay, World) ->
    Missed = mend(pass(5, call(2, add, [fresh_key()], cut(1, ids(World), lossy, World)))),
    Fetches = fun(Each) -> cuckoo_filter_protocol:activity((host(1, Each))#host.state) =/= peers end,
    settle(simulator_world:pause(1, 4 * ?TTL, until(Fetches, Missed)));
%% A member takes a copy, although a save of its own is in the way.
ending(beyond_the_logs, World) ->
    {Keys, Outrun} = outrun(2, pass(1, cut(1, ids(World), closed, World))),
    all_have(Keys, ids(World), settle(mend(simulator_world:hold_for_a_save(1, 60, Outrun))));
%% A member commits a row that nobody hears of, dies, and is replaced. It may have been cut off for a while. OTP's
%% `global' then disconnects the others too, for a moment.
ending(lost_rows, World) ->
    Survivors = tl(ids(World)),
    CutOff =
        case pick([no, stand_in, closed, lossy, global]) of
            no -> World;
            stand_in -> pass(4 * ?TIMEOUT, reconnect(Survivors, pass(20, simulator_world:lose_owner(1, World))));
            global -> pass(4 * ?TIMEOUT, cut(1, Survivors, closed, reconnect(ids(World), World)));
            How -> pass(2 * ?TIMEOUT, cut(1, Survivors, How, World))
        end,
    Key = fresh_key(),
    Dead = pass(10, mend(kill(1, CutOff#world{rows = (CutOff#world.rows)#{Key => 0}}))),
    Replaced = start(1, new, Dead#world{owed = [Key]}),
    Step = fun(_, Each) -> pass(20, count(Survivors, Each)) end,
    all_have([Key], ids(World), settle(lists:foldl(Step, Replaced, lists:seq(1, 10))));
%% A node takes the place of one that has shut down, commits a row without ever connecting, and is replaced.
ending(unknown_node, World) ->
    Key = fresh_key(),
    Left = pass(3 * ?TIMEOUT, simulator_world:leave(1, World)),
    Replaced = start(1, new, Left#world{rows = (Left#world.rows)#{Key => 0}}),
    until(fun(Each) -> trusting(Each) =:= ids(Each) end, fun(Each) -> ask_all([Key], Each) end, Replaced);
%% Members that were never fewer for long need not call their source again.
ending(quick_replacement, Before) ->
    World = until(fun(Each) -> trusting(Each) =:= ids(Each) end, fun(Each) -> ask_all([], Each) end, fair(Before)),
    Left = until(fun(Each) -> (host(1, Each))#host.state =:= down end, simulator_world:leave(1, settle(World))),
    Joined = settle(start(1, new, pass(10, Left))),
    ?assertEqual([], [Id || Id <- ids(Joined), vouches_for(Id, Joined) < length(ids(Joined))], needless_doubt),
    Joined;
%% The key is left from a deleted row, and its new row is committed after the sources have been read.
ending(stale_key_in_a_refresh, World) ->
    Key = fresh_key(),
    #world{rows = Rows, races = Races, now = Now} = Added = pass(10, call(1, add, [Key], fair(World))),
    Asked = simulator_world:refresh(1, Added#world{rows = maps:remove(Key, Rows), races = Races#{Key => {Now, []}}}),
    all_have([Key], ids(World), settle(pass(?TIMEOUT, simulator_world:claim(2, {14, Key}, Asked))));
%% A row that is committed after the clear shows that the source was called again.
ending(clear_in_a_first_fill, World) ->
    Key = fresh_key(),
    Filling = until(fun(Each) -> (host(1, Each))#host.fill =/= none end, start(1, new, pass(10, kill(1, World)))),
    Cleared = call(1, clear, [], Filling),
    all_have([Key], [1], settle(Cleared#world{rows = #{Key => 0}}));
%% A new member counts a write that the deleting member has not seen, and its source may have read the deleted row.
ending(blind_delete_in_a_fill, World) ->
    Key = fresh_key(),
    Added = pass(10, kill(1, pass(10, call(2, add, [Key], World#world{has_warned = false, blind = #{}})))),
    Filling = pass(15, start(1, new, pass(10, call(3, add, [fresh_key()], cut(2, [3], lossy, Added))))),
    Settled = settle(mend(pass(10, call(2, delete, [Key], Filling)))),
    [simulator_elements:check_delete_holds(Host, Key, Settled) || Host <- [host(1, Settled)], contains(Host, Key)],
    Settled;
%% The pauses are 100, 200, 400 and 800 ms, so each member calls its source five times in three seconds.
ending(source_down, World) ->
    Failing = pass(3000, simulator_world:refresh(1, World#world{is_source_down = true, weather = fair})),
    ?assert(fills(Failing) - fills(World) =< 5 * length(ids(World)), {fills, fills(Failing) - fills(World)}),
    settle(Failing#world{is_source_down = false});
%% Two peers have no room for different keys of one call. The caller hears of both, as `simulator_calls' checks.
ending(two_refusals, World) ->
    Shrink = fun({Id, Capacity}, Each) ->
        Small = change(Id, fun(Host) -> Host#host{options = #{capacity => Capacity}} end, pass(10, kill(Id, Each))),
        settle(start(Id, new, Small))
    end,
    Emptied = pass(10, call(1, clear, [], World)),
    #world{kind = Kind} = Uneven = lists:foldl(Shrink, Emptied, [{2, 10}, {3, 40}]),
    Keys = [fresh_key() || _ <- lists:seq(1, 100)],
    answered(pass(30, call(1, add, Keys, Uneven#world{kind = Kind#{room := tight}})));
ending(refresh, World) ->
    Key = fresh_key(),
    Asked = simulator_world:refresh(1, World#world{rows = (World#world.rows)#{Key => 0}}),
    all_have([Key], ids(World), answered(pass(?TIMEOUT, Asked)));
%% A member that has grown moves to a larger filter, and misses none of the adds that come meanwhile.
ending(refresh_after_growth, World) ->
    Growing = fun(Host) -> Host#host{options = #{capacity => 10, grow => true}} end,
    Small = settle(start(1, new, change(1, Growing, pass(10, kill(1, World))))),
    {Before, Grown} = outrun(2, Small),
    {Meanwhile, Done} = outrun(2, simulator_world:refresh(1, Grown)),
    ?assert(cuckoo_filter:capacity(cuckoo_filter_protocol:filter((host(1, Done))#host.state)) >= 50, stays_small),
    all_have(Before ++ Meanwhile, ids(World), settle(Done));
%% The other member keeps what the rebuild has left out, even if it needs that copy. A new member gets it too.
ending(rebuilt_peer, #world{kind = #{hosts := 2}} = World) ->
    {Keys, Outrun} = outrun(1, pass(1, cut(1, [2], closed, simulator_world:rebuild(1, World)))),
    all_have(Keys ++ elements(2, World), [2], settle(mend(Outrun)));
ending(rebuilt_peer, World) ->
    Replaced = start(3, new, pass(10, kill(3, simulator_world:rebuild(1, World)))),
    all_have(elements(2, World), tl(ids(World)), settle(Replaced));
%% The members that follow it get what its source once put in, and so do those that follow them.
ending(unlogged_elements, World) ->
    {Key, Alone} = {fresh_key(), pass(10, lists:foldl(fun simulator_world:kill/2, World, tl(ids(World))))},
    Start = fun(Id, Each) -> start(Id, new, Each) end,
    Restarted = pass(10, simulator_world:start_with_unlogged(1, Key, Alone)),
    Joined = all_have([Key], ids(World), settle(lists:foldl(Start, Restarted, tl(ids(World))))),
    all_have([Key], ids(World), settle(start(1, new, pass(10, kill(1, Joined)))));
ending(other_options, World) ->
    {Action, IsLate, Others} = {pick([stop, stop, keep, discard]), rand:uniform(3) > 1, tl(ids(World))},
    Odd = fun(Host) -> Host#host{options = #{capacity => 400, on_mismatch => Action}} end,
    Apart = pass(1, cut(1, [Id || IsLate, Id <- Others], closed, change(1, Odd, pass(10, kill(1, World))))),
    Without = fun(Host) -> Host#host{dropped = [Key || Action =:= discard, Key <- simulator_elements:keys(World)]} end,
    Met = pass(2 * ?TIMEOUT, mend(pass(10, change(1, Without, start(1, new, Apart))))),
    ?assertEqual(
        [], [Id || Id <- Others, not map_get(is_ready, (host(Id, Met))#host.standing)], unready_for_a_stranger
    ),
    other_options(Action, IsLate, Met);
%% A copy takes few round trips, however long each is.
ending(slow_join, #world{now = Now} = World) ->
    Joined = settle(start(1, new, pass(10, kill(1, World#world{latency = 15})))),
    ?assert(Joined#world.now - Now < 16 * 30, {slow_join, Joined#world.now - Now}),
    all_have(elements(2, Joined), [1 || not map_get(has_ttl, World#world.kind)], Joined);
%% A member that lacks an old write could not apply new ones, so they stay off the link by which it catches up.
ending(far_behind, World) ->
    Key = fresh_key(),
    Missed = pass(5 * ?TIMEOUT, call(2, add, [Key], pass(1, cut(1, ids(World), closed, World)))),
    Written = write_until_it_has(Key, mend(Missed#world{latency = 15})),
    ?assertEqual(writes_to(1, Missed), writes_to(1, Written), sent_in_vain),
    all_have(elements(2, Written), ids(World), settle(Written));
%% Every member adds and deletes throughout. Healing must end, and cost a few times what the writes themselves did.
ending(long_split, World) ->
    Key = fun(Id, Round) -> key(Id bsl 50 + Round) end,
    Write = fun(Round, Each) ->
        Pair = fun(Id, Sum) -> call(Id, delete, [Key(Id, Round - 10)], call(Id, add, [Key(Id, Round)], Sum)) end,
        pass(1, lists:foldl(Pair, Each, ids(Each)))
    end,
    Cut = cut(1, ids(World), closed, World#world{is_long = true}),
    #world{reductions = Split} = Apart = lists:foldl(Write, Cut, lists:seq(1, 600)),
    Healed = lists:foldl(Write, mend(Apart#world{reductions = 0, latency = 10}), lists:seq(601, 1000)),
    ?assert(Healed#world.reductions < 15 * Split, {too_much_work, Healed#world.reductions / Split}),
    Keys = fun(First, Last) -> [Key(Id, Round) || Id <- ids(World), Round <- lists:seq(First, Last)] end,
    none_has(Keys(1, 990), ids(World), all_have(Keys(991, 1000), ids(World), settle(count(ids(World), Healed))));
%% A member is far behind, and stays so while a clear waits for its save. Its deletes must not each read the others'
%% whole logs.
ending(deletes_from_far_behind, World) ->
    Batch = [fresh_key() || _ <- lists:seq(1, 100)],
    Cut = simulator_world:hold_for_a_save(1, 1000, pass(1, cut(1, ids(World), closed, World#world{is_long = true}))),
    Add = fun(_, Each) -> pass(3, call(2, add, Batch, Each)) end,
    #world{reductions = Adds} = Apart = lists:foldl(Add, call(2, clear, [], Cut), lists:seq(1, 200)),
    Delete = fun(Key, Each) -> call(1, add, [key(1)], call(1, delete, [Key], Each)) end,
    Deleted = pass(20, lists:foldl(Delete, (pass(40, mend(Apart)))#world{reductions = 0}, Batch)),
    ?assert(Deleted#world.reductions < 3 * Adds, {too_much_work, Deleted#world.reductions / Adds}),
    all_have(Batch, ids(World), settle(Deleted)).

other_options(stop, false, #world{kind = #{waits := true}} = World) ->
    ?assertMatch(#host{state = down, failure = {bad_member, _, _}}, host(1, World)),
    World;
%% Members that are apart still store each other's new adds, and ignore each other's deletes.
other_options(stop, _, World) ->
    ?assertMatch(#host{standing = #{is_ready := false}}, host(1, World)),
    Key = fresh_key(),
    Brief = fresh_key(),
    Briefly = all_have([Brief], ids(World), pass(10, call(1, add, [Brief], pass(3 * ?TIMEOUT, World)))),
    Deleted = all_have([Brief], tl(ids(World)), none_has([Brief], [1], pass(10, call(1, delete, [Brief], Briefly)))),
    Added = all_have([Key], ids(World), pass(40, call(pick([1, 2]), add, [Key], pass(40, Deleted)))),
    Step = fun(_, Each) -> pass(pick([0, 1, 5]), act(pick([add, delete, cross]), pick(ids(Each)), Each)) end,
    Paused = hd([simulator_world:pause(2, 4 * ?TTL, Added) || map_get(has_ttl, World#world.kind)] ++ [Added]),
    lists:foldl(Step, pass(hd([4 * ?TTL + 5 || Paused =/= Added] ++ [0]), Paused), lists:seq(1, 10));
other_options(Action, _, World) ->
    Key = fresh_key(),
    Done = all_have([Key], ids(World), pass(10, call(2, add, [Key], settle(World)))),
    ?assertEqual(Action =:= keep, map_get(is_ready, (host(1, Done))#host.standing)),
    Done.

%% The second member loses these others for a moment.
reconnect(Ids, World) ->
    mend(pass(5, cut(2, Ids, closed, World))).

%% Makes more writes than a short log holds, and returns their keys.
outrun(Id, World) ->
    Keys = [fresh_key() || _ <- lists:seq(1, 50)],
    {Keys, lists:foldl(fun(Key, Each) -> pass(5, call(Id, add, [Key], Each)) end, World, Keys)}.

writes_to(Id, #world{tally = Tally}) ->
    maps:get({writes_to, Id}, Tally, 0).

write_until_it_has(Key, World) ->
    case contains(host(1, World), Key) of
        true -> World;
        false -> write_until_it_has(Key, pass(10, call(2, add, [key(1)], World)))
    end.

%% The members that are ready for all.
trusting(World) ->
    All = length(ids(World)),
    [
        Id
     || Id <- ids(World),
        #host{standing = #{is_ready := true}} = Host <- [host(Id, World)],
        length(simulator_standing:counted(Host)) =:= All - 1,
        vouches_for(Id, World) >= All
    ].

vouches_for(Id, World) ->
    map_get(vouches_for, (host(Id, World))#host.standing).

%% A caller on each host asks whether it is ready for all, and then expects these keys.
ask_all(Keys, World) ->
    Ask = fun(Id, Each) -> simulator_world:doubt(Id, length(ids(Each)), Each) end,
    lists:foldl(Ask, all_have(Keys, trusting(World), World), ids(World) -- trusting(World)).

fair(World) ->
    World#world{weather = fair}.

until(Condition, World) ->
    until(Condition, fun(Each) -> Each end, World).

until(Condition, Meanwhile, Before) ->
    World = Meanwhile(Before),
    case Condition(World) of
        true -> World;
        false -> until(Condition, Meanwhile, pass(1, World))
    end.

fills(#world{tally = Tally}) ->
    maps:get(fills, Tally, 0).
