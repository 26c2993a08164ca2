%% Keeps vectors small, however many members have come and gone. See `cuckoo_filter_vector' for what a
%% fold is. The first member makes one when all are in step, and heartbeats carry it to the others.
-module(cuckoo_filter_folding).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([tick/1, hear/2, adopt/2, follow_log/1, vector/2, writes/2]).

-import(cuckoo_filter_state, [peers/1, origin/1]).
-import(cuckoo_filter_vector, [archives/1]).

%% Folds the older half of the origins that are gone, if there are too many.
-spec tick(#member{}) -> #member{}.
tick(#member{is_calm = true, config = #{most_origins := Most}, old = Old} = Member) when map_size(Old) > Most ->
    Present = [origin(Member) | [cuckoo_filter_state:said(origin, Peer) || Peer <- peers(Member)]],
    Vector = cuckoo_filter_state:vector(Member),
    Gone = lists:sort([
        Entry
     || {Origin, Number} = Entry <- maps:to_list(maps:without(Present, Old)), maps:get(Origin, Vector, 0) =:= Number
    ]),
    case length(Gone) > Most andalso lists:min(Present) =:= origin(Member) of
        true -> adopt([cuckoo_filter_vector:fold(maps:from_list(lists:sublist(Gone, Most div 2 + 1)))], Member);
        false -> Member
    end;
tick(Member) ->
    Member.

%% Makes the folds in a heartbeat, where it can, and puts the heartbeat's vectors into its own terms.
-spec hear(cuckoo_filter_heartbeat:heartbeat(), #member{}) -> {cuckoo_filter_heartbeat:heartbeat(), #member{}}.
hear(#{archives := Same} = Heartbeat, #member{archives = Same} = Member) ->
    {Heartbeat, Member};
hear(#{folds := Folds} = Heartbeat, Before) ->
    Member = adopt(Folds, Before),
    {heartbeat(Heartbeat, Member), Member}.

-spec adopt([cuckoo_filter_vector:fold()], #member{}) -> #member{}.
adopt(Folds, #member{replica = #replica{log = Log} = Replica} = Member) ->
    follow_log(Member#member{replica = Replica#replica{log = cuckoo_filter_log:adopt(Folds, Log)}}).

-spec heartbeat(cuckoo_filter_heartbeat:heartbeat() | none, #member{}) -> cuckoo_filter_heartbeat:heartbeat() | none.
heartbeat(none, _) ->
    none;
heartbeat(#{folds := Folds} = Heartbeat, Member) ->
    Translate = fun(_, Vector) -> cuckoo_filter_vector:translate(Vector, Folds, own(Member)) end,
    maps:merge(Heartbeat, maps:map(Translate, maps:with([vector, floor, acked], Heartbeat))).

%% Translates a peer's vector into this member's folds.
-spec vector(cuckoo_filter_vector:vector(), #member{}) -> cuckoo_filter_vector:vector().
vector(Vector, #member{archives = Archives} = Member) ->
    case archives(Vector) of
        Archives ->
            Vector;
        _ ->
            cuckoo_filter_vector:translate(
                Vector, [Fold || #peer{said = #{folds := Folds}} <- peers(Member), Fold <- Folds], own(Member)
            )
    end.

%% Translates the vectors in a peer's writes into this member's folds.
-spec writes([#write{}], #member{}) -> [#write{}].
writes(Writes, Member) ->
    Translate = fun
        (#write{seen = Seen} = Write) when map_size(Seen) =:= 0 -> Write;
        (#write{seen = Seen} = Write) -> Write#write{seen = vector(Seen, Member)}
    end,
    lists:map(Translate, Writes).

-spec own(#member{}) -> [cuckoo_filter_vector:fold()].
own(#member{replica = #replica{log = Log}}) ->
    cuckoo_filter_log:folds(Log).

%% If the log has been folded, does the same to every other vector that the member keeps.
-spec follow_log(#member{}) -> #member{}.
follow_log(#member{replica = Replica, archives = Before, ageing = {Since, Ageing}} = Member) ->
    case archives(cuckoo_filter_state:vector(Member)) of
        Before ->
            Member;
        Archives ->
            Translate = fun(Each) -> cuckoo_filter_vector:translate(Each, [], own(Member)) end,
            Folded = Member#member{
                archives = Archives,
                replica = cuckoo_filter_replica:label(Replica),
                acked = cuckoo_filter_vector:join(Archives, Translate(Member#member.acked)),
                needed = Translate(Member#member.needed),
                old = Translate(Member#member.old),
                ageing = {Since, Translate(Ageing)},
                glimpsed = Translate(Member#member.glimpsed),
                blocked = #{}
            },
            Peer = fun(#peer{said = Said} = Each) -> Each#peer{said = heartbeat(Said, Folded)} end,
            cuckoo_filter_heartbeat:announce(cuckoo_filter_state:map_peers(Peer, Folded))
    end.
