%% The simulator's checks of what a member shows its callers: whether it is ready, and who is in step. They keep their
%% own account of the heartbeats that each member has been given.
-module(simulator_standing).

-include_lib("stdlib/include/assert.hrl").
-include("simulator.hrl").

-export([step/3, are_in_step/1, are_ready/1, counted/1, at_the_end/1, all_have_heard/1]).

-import(cuckoo_filter_vector, [covers/2, join/2]).
-import(simulator_world, [host/2, change/3, need/1, contains/2]).
-import(simulator_elements, [vector/2, expand/2]).

%% `least' is the least difference between a message's arrival and its stamp. `said' has the latest heartbeat that came
%% in time, and any later ones that did not. The member goes by one of those.
-record(heard, {at, least, said = []}).

step(Id, Event, Before) ->
    World = change(Id, fun(Host) -> hear(Event, simulator_world:local(Id, Before), Host, Before) end, Before),
    #host{standing = #{is_ready := IsReady, peers := Peers}} = Host = host(Id, World),
    Vector = vector(Host, World),
    case IsReady of
        true -> check_ready(Host, Vector, World);
        false -> check_unready(Host, Vector)
    end,
    ?assertEqual([], [Pid || Pid <- counted(Host), is_stand_in(Pid, World)], counts_a_stand_in),
    [check_in_step(Id, Pid, Vector, World) || {Pid, {in_step, _, _}} <- maps:to_list(Peers)],
    World#world.weather =:= calm andalso ?assert(IsReady andalso counts_all(Host, World), {disturbed, Id}),
    case IsReady andalso not Host#host.was_ready of
        true -> change(Id, fun(Each) -> Each#host{was_ready = true} end, World);
        false -> World
    end.

hear({message, Pid, Stamp, Message}, Now, #host{heard = All} = Host, World) ->
    #heard{least = Least, said = Earlier} = maps:get(Pid, All, #heard{least = Now - Stamp}),
    Heard = #heard{at = Now, least = min(Least, Now - Stamp), said = Earlier},
    case Message of
        {heartbeat, #{count := Count, acked := Acked} = Said} ->
            Later = [Each || #{count := Other} = Each <- Earlier, Other >= Count],
            IsNew = length(Later) < length(Earlier) orelse Earlier =:= [],
            Whole = expand(Acked, World),
            Noted = Host#host{perhaps = join(Host#host.perhaps, Whole)},
            if
                not IsNew ->
                    Noted#host{heard = All#{Pid => Heard}};
                Now - Stamp - Least > ?TIMEOUT; Later =/= [] ->
                    Noted#host{heard = All#{Pid => Heard#heard{said = [Said | Earlier]}}};
                true ->
                    Surely = [join(Host#host.surely, Whole) || not is_apart(Pid, Host)] ++ [Host#host.surely],
                    Noted#host{heard = All#{Pid => Heard#heard{said = [Said]}}, surely = hd(Surely)}
            end;
        goodbye ->
            Host#host{heard = maps:remove(Pid, All)};
        _ ->
            Host#host{heard = All#{Pid => Heard}}
    end;
hear({met, Pid}, Now, #host{heard = All} = Host, _) when not is_map_key(Pid, All) ->
    Host#host{heard = All#{Pid => #heard{at = Now, least = 1 bsl 40}}};
hear({lost, Pid}, _, #host{heard = All} = Host, _) ->
    IsMissed =
        case All of
            #{Pid := #heard{said = [#{seniority := {unowned, _}} | _]}} -> false;
            #{} -> is_map_key(Pid, All)
        end,
    Host#host{heard = maps:remove(Pid, All), has_lost_a_peer = Host#host.has_lost_a_peer orelse IsMissed};
hear(_, _, Host, _) ->
    Host.

is_stand_in(Pid, World) ->
    #host{pid = Own, has_owner = HasOwner} = host(simulator_world:id_of(Pid, World), World),
    Own =:= Pid andalso not HasOwner.

is_apart(Pid, #host{standing = #{peers := Peers}}) ->
    not is_map_key(Pid, Peers) orelse map_get(Pid, Peers) =:= meeting orelse
        (is_tuple(map_get(Pid, Peers)) andalso element(1, map_get(Pid, Peers)) =:= apart).

%% It has every acknowledged write that it has heard of. If it counts all the others, it has the rows of a lost one too.
check_ready(#host{life = Life, surely = Surely} = Host, Vector, #world{kind = Kind, owed = Owed} = World) ->
    ?assert(Host#host.has_owner andalso Life =/= joining andalso covers(Vector, Surely), ready_too_early),
    map_get(has_source, Kind) andalso ?assertNotEqual(missing, need(Host), ready_too_early),
    ?assert(Host#host.filled >= Host#host.must_fill, ready_without_a_fill),
    ?assertEqual([], [Key || Key <- Owed, counts_all(Host, World), not contains(Host, Key)], denies_a_row).

%% Once it has been ready, it stays so for as long as it lacks nothing.
check_unready(#host{was_ready = true, life = Life, options = Options} = Host, Vector) when
    Life =/= leaving, Options =:= #{}
->
    ?assert(not covers(Vector, Host#host.perhaps) orelse need(Host) =:= missing, needlessly_unready);
check_unready(_, _) ->
    ok.

%% The peer was heard lately, and last said that it waits for this member. This member has all that the peer had
%% acknowledged by then.
check_in_step(Id, Pid, Vector, World) ->
    #heard{at = At, said = Said} = map_get(Pid, (host(Id, World))#host.heard),
    ?assert(simulator_world:local(Id, World) - At < ?TIMEOUT * 3 div 2, in_step_though_silent),
    Agrees = fun(#{awaits := Awaits, progress := Progress, acked := Acked}) ->
        Awaits andalso Progress =:= current andalso covers(Vector, expand(Acked, World))
    end,
    ?assert(lists:any(Agrees, Said), {wrongly_in_step, Id, Pid}).

counted(#host{standing = #{peers := Peers, uncounted := Uncounted}}) ->
    [Pid || {Pid, {in_step, _, _}} <- maps:to_list(Peers), not lists:member(Pid, Uncounted)].

counts_all(Host, #world{hosts = Hosts}) ->
    length(counted(Host)) =:= map_size(Hosts) - 1.

%% All are in step with all, have the same writes, and have nothing under way.
are_in_step(#world{hosts = Hosts} = World) ->
    IsInStep = fun(#host{standing = #{peers := Peers}, state = State} = Host) ->
        State =/= down andalso counts_all(Host, World) andalso map_size(Peers) =:= map_size(Hosts) - 1 andalso
            cuckoo_filter_protocol:activity(State) =:= peers andalso need(Host) =:= none
    end,
    Vectors = fun() -> [cuckoo_filter_log:vector(simulator_world:log(Host)) || Host <- maps:values(Hosts)] end,
    lists:all(IsInStep, maps:values(Hosts)) andalso length(lists:usort(Vectors())) =:= 1.

are_ready(#world{hosts = Hosts}) ->
    lists:all(fun(#host{standing = #{is_ready := IsReady}}) -> IsReady end, maps:values(Hosts)).

%% When all are in step, a member is unready only for writes that none has any more, and it then says so.
at_the_end(#world{hosts = Hosts} = World) ->
    [
        ?assert(IsStranded andalso not covers(vector(Host, World), Host#host.perhaps), never_ready)
     || #host{standing = #{is_ready := false, is_stranded := IsStranded}} = Host <- maps:values(Hosts)
    ],
    World.

%% Each member has been told what the others have, whichever heartbeats were lost.
all_have_heard(#world{hosts = Hosts} = World) ->
    Stale = [
        {Id, Pid}
     || {Id, #host{heard = Heard} = Host} <- maps:to_list(Hosts),
        Pid <- counted(Host),
        #heard{said = [#{vector := Said} | _]} <- [map_get(Pid, Heard)],
        not covers(expand(Said, World), vector(Host, World))
    ],
    ?assertEqual([], Stale, unheard).
