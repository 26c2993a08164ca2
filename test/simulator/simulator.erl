%% The cluster's protocol, with real filters, in a simulated world. One seed fixes a whole history: calls, lost, late
%% and repeated messages, splits, pauses, kills, and restarts from old snapshots, on clocks that drift.
%% Then all heals while the writes go on, and the members must agree. One of `simulator_endings' follows.
%%
%% `simulator_world' runs the members, and the modules beside it check every step. They see only what a member sends
%% and shows, its log and its filter. To look into a failure, call `simulator:trace(Seed)'.
-module(simulator).

-include_lib("stdlib/include/assert.hrl").
-include("simulator.hrl").

-export([run/2, run/3, trace/1, trace/2, soak/1]).
-export([act/3, race/1, settle/1, key/1, fresh_key/0]).

-import(simulator_world, [host/2, ids/1, is_up/2, call/4, pass/2, say/3]).
-import(chaos, [pick/1]).

-define(ACTIONS, 30).
-define(KEYS, 6).
-define(UNLIMITED, {1 bsl 30, 1 bsl 30}).

run(First, Last) ->
    run(First, Last, #{}).

%% Runs the histories of these seeds. `Focus' overrides a part of `kind/1'. Returns how often each way was taken, or
%% the first failure.
run(First, Last, Focus) ->
    try
        {ok, lists:foldl(fun(Seed, Sum) -> sum(Sum, history(Seed, Focus)) end, #{}, lists:seq(First, Last))}
    catch
        Class:Reason:Stack -> {failed, #{seed => get(seed), reason => {Class, Reason, Stack}}}
    after
        cuckoo_filter_nif:stop_clocks(undefined)
    end.

sum(A, B) ->
    maps:merge_with(fun(_, X, Y) -> X + Y end, A, B).

%% In two VMs, since the filters of one share their clocks. It goes on after a failure, and reports them all.
soak(Count) ->
    Run = fun(Seed, {Sum, Failures}) ->
        case run(Seed, Seed) of
            {ok, Tally} -> {sum(Sum, Tally), Failures};
            {failed, Failure} -> {Sum, [Failure | Failures]}
        end
    end,
    Half = fun(First) ->
        fun() -> test_support:in_vm("", fun() -> lists:foldl(Run, {#{}, []}, lists:seq(First, Count, 2)) end) end
    end,
    case test_support:parallel([Half(1), Half(2)]) of
        [{A, []}, {B, []}] -> io:format("~b simulated histories kept every promise: ~0p~n", [Count, sum(A, B)]);
        [{_, A}, {_, B}] -> error(A ++ B)
    end.

trace(Seed) ->
    trace(Seed, #{}).

trace(Seed, Focus) ->
    put(trace, true),
    try
        run(Seed, Seed, Focus)
    after
        erase(trace)
    end.

history(Seed, Focus) ->
    put(seed, Seed),
    rand:seed(exsss, Seed),
    #{hosts := Count} = Kind = maps:merge(kind(Seed), Focus),
    say("~0p", [Kind], #world{}),
    Host = fun() ->
        #host{skew = pick([0, 0, 3, -40, 100000]), drift = pick([-1, 0, 1]), offset = rand:uniform(9999)}
    end,
    Empty = #world{kind = Kind, hosts = maps:from_list([{Id, Host()} || Id <- lists:seq(1, Count)])},
    Born = settle(lists:foldl(fun(Id, World) -> simulator_world:start(Id, new, World) end, Empty, ids(Empty))),
    Begun = Born#world{weather = map_get(weather, Kind)},
    Step = fun(_, World) -> pass(pick([0, 0, 1, 5, 20, 50]), act(pick(actions(World)), pick(ids(World)), World)) end,
    Healed = heal(lists:foldl(Step, Begun, lists:seq(1, ?ACTIONS))),
    AreInStep = simulator_standing:are_in_step(Healed),
    simulator_elements:at_the_end(AreInStep, Healed),
    case AreInStep andalso simulator_standing:are_ready(simulator_standing:at_the_end(Healed)) of
        true -> (simulator_endings:play(Healed))#world.tally;
        false -> (simulator_endings:shut_down(Healed))#world.tally
    end.

kind(Seed) ->
    {Limits, Weight} = pick([{{900, 2000}, 1}, {{2000, 6000}, 500}, {?UNLIMITED, 700}, {?UNLIMITED, 1 bsl 15}]),
    #{
        hosts => pick([2, 3, 3, 4]),
        weather => pick([calm, fair, storm, storm, storm, storm, storm, storm]),
        log_limits => Limits,
        segment_weight => Weight,
        window => pick([8, 8, 65536]),
        has_source => rand:uniform(4) =:= 1,
        has_ttl => rand:uniform(4) =:= 1,
        room => pick([plenty, plenty, plenty, tight, growing]),
        folds => rand:uniform(8) =:= 1,
        waits => Seed rem 7 =/= 3,
        ending => any
    }.

%%% What happens

actions(#world{kind = #{weather := calm, room := plenty}}) ->
    [add, add, delete, cross, race, race, clear_rarely, save];
actions(#world{kind = #{weather := calm}}) ->
    [add, delete, cross, save];
actions(#world{}) ->
    [add, add, add, add, add, add_fresh, delete, delete, delete, cross, race, clear_rarely, burst, two_bursts] ++
        [save, save, long_save, refresh, deploy, start, start] ++
        [cut, cut, mend, pause, pause_at_a_meeting, kill, crash, shut_down, lose_owner, linger].

act(Action, Id, #world{kind = Kind} = World) ->
    say("~p at ~b", [Action, Id], World),
    #{room := Room, has_source := HasSource, has_ttl := HasTtl} = Kind,
    #host{state = State, life = Life, held = Held, has_owner = HasOwner} = host(Id, World),
    IsUp = is_up(Id, World),
    case Action of
        add when IsUp ->
            call(Id, add, keys(), World);
        add_fresh when IsUp, Room =:= plenty ->
            call(Id, add, [fresh_key()], World);
        delete when IsUp ->
            call(Id, delete, keys(), World);
        %% An add that a delete has not seen.
        cross when IsUp ->
            {Keys, Other} = {keys(), pick(ids(World))},
            Deleted = call(Id, delete, Keys, World),
            hd([call(Other, add, Keys, Deleted) || is_up(Other, Deleted)] ++ [Deleted]);
        clear_rarely when IsUp ->
            hd([call(Id, clear, [], World) || rand:uniform(3) =:= 1] ++ [World]);
        burst when IsUp, Room =/= plenty, not HasSource ->
            call(Id, add, [fresh_key() || _ <- lists:seq(1, 25)], World);
        %% Each may have room for its own burst, and none for the other's.
        two_bursts ->
            act(burst, pick(ids(World)), act(burst, Id, World));
        race ->
            element(2, race(World));
        refresh when IsUp, HasSource, HasOwner ->
            simulator_world:refresh(Id, World);
        save when IsUp, HasOwner ->
            simulator_world:save(Id, World);
        long_save when IsUp ->
            act(clear_rarely, pick(ids(World)), simulator_world:hold_for_a_save(Id, pick([20, 150]), World));
        cut ->
            Others = [Other || Other <- ids(World), rand:uniform(4) > 1],
            simulator_world:cut(Id, Others, pick([closed, lossy, busy]), World);
        mend ->
            simulator_world:mend(World);
        pause when State =/= down, Held =:= none ->
            act(add_fresh, pick(ids(World)), simulator_world:pause(Id, pick([30, 150 | [4 * ?TTL || HasTtl]]), World));
        %% A peer hears this member, and writes, before this member has heard it.
        pause_at_a_meeting when IsUp, HasTtl ->
            Other = pick(ids(World) -- [Id]),
            Paused = simulator_world:pause(Id, 4 * ?TTL, pass(0, act(crash, Other, World))),
            act(add_fresh, Other, pass(6, Paused));
        kill when State =/= down ->
            simulator_world:kill(Id, World);
        crash when IsUp ->
            Writes = [
                pick([{clear, []} | [{Call, keys()} || Call <- [add, delete], _ <- [1, 2, 3, 4]]])
             || _ <- pick([[], [1], [1, 2, 3]])
            ],
            simulator_world:crash(Id, Writes, World);
        shut_down when IsUp, Life =:= serving, HasOwner ->
            simulator_world:leave(Id, World);
        linger when IsUp, Life =:= serving, HasOwner ->
            simulator_world:linger(Id, World);
        lose_owner when IsUp ->
            act(pick([add, delete]), Id, simulator_world:lose_owner(Id, World));
        start when IsUp, not HasOwner ->
            simulator_world:crash(Id, [], World);
        start when State =:= down ->
            simulator_world:restart(Id, World);
        deploy when map_get(folds, Kind) ->
            deploy(World);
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

%% Two callers on every host claim one key.
race(#world{races = Races, now = Now} = World) ->
    Key = fresh_key(),
    Callers = [{Id, pick([0, 0, 1, 3, 7])} || Id <- ids(World), is_up(Id, World), _ <- [1, 2]],
    Claim = fun({Id, Delay}, Each) -> simulator_world:claim(Id, {Delay, Key}, Each) end,
    {Key, lists:foldl(Claim, World#world{races = Races#{Key => {Now, []}}}, Callers)}.

%% Enough new origins, and enough quiet, for a fold.
deploy(#world{weather = Weather} = World) ->
    Replace = fun(_, Before) ->
        Id = pick(ids(Before)),
        pass(20, act(add, Id, act(crash, Id, Before)))
    end,
    (pass(5 * ?TIMEOUT, lists:foldl(Replace, World#world{weather = fair}, [1, 2, 3])))#world{weather = Weather}.

%%% Healing

%% In every other history the members must get in step while each goes on adding and deleting.
heal(World) ->
    say("healing", [], World),
    Mended = pass(10, simulator_world:mend(World#world{weather = fair})),
    case map_get(room, World#world.kind) =:= plenty andalso rand:uniform(2) =:= 1 of
        true -> settle(write_until_in_step(Mended, 150, false));
        false -> settle(Mended)
    end.

%% Only the pause after a failure may make that take longer. A member that has only just recovered, in the last three
%% rounds, still has to exchange heartbeats.
write_until_in_step(World, 0, IsExcused) ->
    ?assert(IsExcused orelse has_a_failure(World), never_healed),
    World;
write_until_in_step(World, Rounds, WasExcused) ->
    Write = fun(Id, Each) -> act(pick([add, delete]), Id, Each) end,
    IsExcused = WasExcused orelse (Rounds =< 3 andalso has_a_failure(World)),
    case all_count_all(World) of
        true -> World;
        false -> write_until_in_step(pass(10, lists:foldl(Write, start_all(World), ids(World))), Rounds - 1, IsExcused)
    end.

has_a_failure(#world{hosts = Hosts}) ->
    lists:any(fun(Host) -> Host#host.failure =/= none end, maps:values(Hosts)).

all_count_all(#world{hosts = Hosts} = World) ->
    CountsAll = fun(Id) -> length(simulator_standing:counted(host(Id, World))) =:= map_size(Hosts) - 1 end,
    lists:all(fun(Id) -> is_up(Id, World) andalso CountsAll(Id) end, ids(World)).

%% Runs until nothing is under way.
settle(World) ->
    settle(World, 400).

settle(#world{hosts = Hosts} = World, Tries) ->
    case is_settled(World) of
        true ->
            World;
        false when Tries =:= 0 ->
            error({never_settled, [{Life, Standing} || #host{life = Life, standing = Standing} <- maps:values(Hosts)]});
        false ->
            settle(pass(hd([10 || Tries > 300] ++ [200]), start_all(World)), Tries - 1)
    end.

%% Every host gets an owner.
start_all(World) ->
    lists:foldl(fun(Id, Each) -> act(start, Id, Each) end, World, [Id || Id <- ids(World), lacks_an_owner(Id, World)]).

lacks_an_owner(Id, World) ->
    #host{state = State, has_owner = HasOwner} = host(Id, World),
    State =:= down orelse not HasOwner.

%% All are in step with all and idle, or else their elements cannot fit in one filter.
is_settled(#world{hosts = Hosts, calls = Calls} = World) ->
    IsServing = fun(Id) ->
        is_up(Id, World) andalso (host(Id, World))#host.life =:= serving andalso
            not simulator_world:is_saving(Id) andalso not lacks_an_owner(Id, World)
    end,
    lists:all(IsServing, ids(World)) andalso map_size(Calls) =:= 0 andalso
        (simulator_standing:are_in_step(World) orelse cannot_fit(maps:values(Hosts), World)).

cannot_fit(Hosts, #world{kind = #{room := Room}} = World) ->
    IsAnywhere = fun(Key) -> lists:any(fun(Host) -> simulator_world:contains(Host, Key) end, Hosts) end,
    Room =/= plenty andalso lists:keymember(not_enough_space, #host.failure, Hosts) andalso
        length(lists:filter(IsAnywhere, simulator_elements:keys(World))) > ?CAPACITY.
