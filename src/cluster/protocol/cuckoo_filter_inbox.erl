%% The writes of other members, as they arrive. `cuckoo_filter_replica' applies those that are due. This module
%% confirms them, keeps a few that are early, and deals with what could not be applied. A member that cannot get
%% in step with a peer still acts on that peer's new writes, without counting them in its vector. That is called
%% *glimpsing* a write.
-module(cuckoo_filter_inbox).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([write/5, deliver/2, deliver_deferred/1, make_up_for/2, nudge/1, tick/1]).

-import(cuckoo_filter_state, [send/3, report/2, put_peer/2, vector/1]).

%% The most early writes to keep. Any others are fetched again later.
-define(MOST_WAITING, 128).

%% Handles a write from its origin. `Glimpsed' has the writes that the origin has glimpsed, and `Stamp' is the
%% time on its clock.
-spec write(#write{}, cuckoo_filter_vector:vector() | none, integer(), #peer{}, #member{}) -> #member{}.
write(Write, Glimpsed, _, #peer{is_apart = true} = Peer, #member{shape = Shape} = Member) ->
    case cuckoo_filter_mismatch:in_common(Shape, cuckoo_filter_state:said(shape, Peer)) of
        nothing -> Member;
        _ -> glimpse(Write, Glimpsed, Member)
    end;
%% The usual case is an add while all is in step, and it takes a short cut.
write(
    #write{kind = add, origin = Origin, number = Number} = Write,
    Glimpsed,
    Stamp,
    Peer,
    #member{is_calm = true} = Member
) ->
    case cuckoo_filter_replica:deliver_add(Write, Member#member.now, Member#member.replica) of
        {ok, Replica} ->
            send(Peer#peer.pid, {confirm, Origin, Number, Stamp}, Member#member{replica = Replica});
        error ->
            write(Write, Glimpsed, Stamp, Peer, Member#member{is_calm = false})
    end;
write(Write, Glimpsed, Stamp, Peer, #member{deferred = Deferred} = Member) ->
    case is_deferred(Write, Peer, Member) of
        true -> cuckoo_filter_state:nudge_later(Member#member{deferred = [Write | Deferred], is_calm = false});
        false -> write_now(Write, Glimpsed, Stamp, Peer, Member)
    end.

%% A delete from a peer that lacks many writes must be compared with all of those. So such deletes, and the writes
%% that follow them, gather for a moment. The log is then read once for all of them.
-spec is_deferred(#write{}, #peer{}, #member{}) -> boolean().
is_deferred(#write{kind = Kind, origin = Origin}, #peer{said = #{progress := Progress}}, Member) ->
    lists:keymember(Origin, #write.origin, Member#member.deferred) orelse
        (Kind =:= delete andalso Progress =/= current andalso not is_glimpsing(Member)).

%% Call this before a heartbeat is read, or the member would seem to lack these writes.
-spec deliver_deferred(#member{}) -> #member{}.
deliver_deferred(#member{deferred = []} = Member) ->
    Member;
deliver_deferred(#member{deferred = Deferred} = Member) ->
    deliver(lists:reverse(Deferred), Member#member{deferred = []}).

-spec write_now(#write{}, cuckoo_filter_vector:vector() | none, integer(), #peer{}, #member{}) -> #member{}.
write_now(#write{origin = Origin, number = Number, seen = Seen} = Write, Glimpsed, Stamp, Peer, Before) ->
    Member =
        case Number > cuckoo_filter_log:last(Origin, (Before#member.replica)#replica.log) + 1 of
            true -> keep([Write | Before#member.waiting], Before);
            false -> deliver([Write], {Origin, Stamp}, Before)
        end,
    case cuckoo_filter_log:last(Origin, (Member#member.replica)#replica.log) >= Number of
        true ->
            Member;
        false ->
            %% The peer has what this write waits for, so there is no need to wait for its heartbeat.
            #peer{said = #{vector := Vector} = Said} = Peer,
            Known =
                if
                    Seen =:= #{} -> #{Origin => Number};
                    true -> (cuckoo_filter_folding:vector(Seen, Member))#{Origin => Number}
                end,
            Noted = put_peer(Peer#peer{said = Said#{vector := cuckoo_filter_vector:join(Vector, Known)}}, Member),
            case is_glimpsing(Noted) of
                true -> glimpse(Write, Glimpsed, Noted);
                false -> Noted
            end
    end.

-spec is_glimpsing(#member{}) -> boolean().
is_glimpsing(Member) ->
    IsStuck = fun(Each) -> cuckoo_filter_state:said(does_not_fit, Each) end,
    cuckoo_filter_state:does_not_fit(Member) orelse lists:any(IsStuck, cuckoo_filter_state:partners(Member)).

%% Applies writes from a log, and tries again those that are waiting.
-spec deliver([#write{}], #member{}) -> #member{}.
deliver(Writes, Member) ->
    deliver(Writes, none, Member).

-spec deliver([#write{}], {cuckoo_filter_vector:origin(), Stamp :: integer()} | none, #member{}) -> #member{}.
deliver(New, Echo, #member{replica = Replica, waiting = Early, now = Now} = Before) ->
    Writes = cuckoo_filter_folding:writes(New ++ lists:reverse(Early), Before),
    {#{applied := Applied, waiting := Waiting, refused := Refused, blind := Blind, is_held := IsHeld}, Delivered} =
        cuckoo_filter_replica:deliver(Writes, Now, Replica),
    Noted = Before#member{
        replica = Delivered,
        demands = cuckoo_filter_refill:demands([Lost || #write{kind = refresh, hashes = Lost} <- Applied], Before),
        is_calm = Before#member.is_calm andalso Refused ++ Blind =:= [] andalso Delivered#replica.need =:= none
    },
    Member = hold(IsHeld, keep(Waiting, Noted)),
    Origins = lists:usort([Origin || #write{origin = Origin} <- Applied]),
    Confirmed = lists:foldl(fun(Origin, Each) -> confirm(Origin, Echo, Each) end, Member, Origins),
    make_up_for(Blind, lists:foldl(fun refuse/2, Confirmed, Refused)).

%% The list has the newest first.
-spec keep([#write{}], #member{}) -> #member{}.
keep([], Member) -> Member#member{waiting = []};
keep(Waiting, Member) -> Member#member{waiting = lists:sublist(Waiting, ?MOST_WAITING), is_calm = false}.

%% A clear waits for a save, and the later writes of its origin wait behind it. The member counts as stuck meanwhile,
%% so that its peers do not wait too.
-spec hold(boolean(), #member{}) -> #member{}.
hold(true, Member) -> cuckoo_filter_state:nudge_later(Member#member{is_held = true});
hold(false, Member) -> Member.

-spec nudge(#member{}) -> #member{}.
nudge(#member{is_held = false} = Member) ->
    deliver_deferred(Member);
nudge(#member{replica = Replica} = Member) ->
    case cuckoo_filter_replica:is_free(Replica) of
        true -> deliver_deferred(deliver([], Member#member{is_held = false}));
        false -> deliver_deferred(hold(true, Member))
    end.

%% What an early write waits for may have died with its origin.
-spec tick(#member{}) -> #member{}.
tick(#member{waiting = Waiting, now = Now} = Member) ->
    Timeout = cuckoo_filter_state:timeout(Member),
    Member#member{waiting = [Write || #write{time = Time} = Write <- Waiting, Now - Time < Timeout]}.

%% The origin gets its own stamp back if the write was applied at once, and so sees who keeps up.
-spec confirm(cuckoo_filter_vector:origin(), {cuckoo_filter_vector:origin(), integer()} | none, #member{}) -> #member{}.
confirm(Origin, Echo, Member) ->
    Stamp =
        case Echo of
            {Origin, Sent} -> Sent;
            _ -> none
        end,
    tell(Origin, {confirm, Origin, cuckoo_filter_vector:get(Origin, vector(Member)), Stamp}, Member).

-spec refuse({#write{}, [cuckoo_filter:hash()]}, #member{}) -> #member{}.
refuse({#write{origin = Origin, number = Number}, Hashes}, #member{blocked = Blocked} = Member) ->
    tell(Origin, {refused, Origin, Number, Hashes}, Member#member{blocked = Blocked#{Origin => Number}}).

-spec tell(cuckoo_filter_vector:origin(), cuckoo_filter_protocol:message(), #member{}) -> #member{}.
tell(Origin, Message, Member) ->
    case
        [Pid || #peer{pid = Pid, said = #{origin := Theirs}} <- cuckoo_filter_state:peers(Member), Theirs =:= Origin]
    of
        [Pid | _] -> send(Pid, Message, Member);
        [] -> Member
    end.

%% Blind deletes have removed nothing here, but may have elsewhere. So this member adds those elements
%% again, or after a clear makes a mark. With a source the members may differ, and nothing is needed.
-spec make_up_for([#write{}], #member{}) -> #member{}.
make_up_for([], Member) ->
    Member;
make_up_for(Blind, #member{replica = Replica} = Member) ->
    IsCleared = lists:keymember(clear, #write.kind, Blind),
    Kept = lists:usort(lists:flatmap(fun(Write) -> cuckoo_filter_replica:contained(Write, Replica) end, Blind)),
    Reported = report(deletes_undone, Member),
    case cuckoo_filter_state:has_source(Member) of
        _ when not IsCleared, Kept =:= [] -> Member;
        true ->
            Reported;
        false when IsCleared ->
            cuckoo_filter_heartbeat:announce(Reported#member{replica = cuckoo_filter_replica:mark(Replica)});
        false ->
            cuckoo_filter_commit:add_again(Kept, Reported)
    end.

%% Acts on a write without counting it. An add is simply stored. A delete is made again as this member's own
%% write, except for hashes with a recent add that the delete's origin may not have seen.
-spec glimpse(#write{}, cuckoo_filter_vector:vector() | none, #member{}) -> #member{}.
glimpse(
    #write{kind = add, origin = Origin, number = Number} = Write, _, #member{replica = Replica, now = Now} = Member
) ->
    case cuckoo_filter_vector:get(Origin, Member#member.glimpsed) < Number of
        true ->
            {_, Added} = cuckoo_filter_replica:add(Write, Now, Replica),
            %% The label also tells a window when it was last added to, which it needs after a pause.
            Labelled = cuckoo_filter_replica:label(Added),
            Member#member{replica = Labelled, glimpsed = (Member#member.glimpsed)#{Origin => Number}};
        false ->
            Member
    end;
glimpse(#write{kind = delete, origin = Origin, number = Number, seen = Seen} = Write, #{} = Theirs, Member) ->
    #member{replica = #replica{log = Log} = Replica, glimpsed = Glimpsed, old = Old} = Member,
    Known = lists:foldl(fun cuckoo_filter_vector:join/2, Seen, [Theirs, Old]),
    IsSafe =
        cuckoo_filter_vector:covers(Known, cuckoo_filter_log:floor(Log)) andalso
            cuckoo_filter_vector:get(Origin, Glimpsed) < Number,
    Rivals = cuckoo_filter_replica:rivals([Write#write{seen = Known}], Log),
    case [Hash || Hash <- cuckoo_filter_replica:contained(Write, Replica), map_get(Hash, Rivals) =:= #{}] of
        [_ | _] = Doomed when IsSafe ->
            cuckoo_filter_commit:delete_again(Doomed, Member#member{glimpsed = Glimpsed#{Origin => Number}});
        _ ->
            Member
    end;
glimpse(_, _, Member) ->
    Member.
