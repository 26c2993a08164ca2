%% Keeps vectors small, however many members have come and gone. See `cuckoo_filter_vector' for what a fold is. The
%% first member makes one when all are in step, and heartbeats carry it to the others.
-module(cuckoo_filter_folding).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([due/4, heartbeat/2, translator/2]).

-type vector() :: cuckoo_filter_vector:vector().
-type fold() :: cuckoo_filter_vector:fold().

%% Folds the older half of the origins that are gone, if there are more than `Most'. `Old' has the writes that the
%% member has had for long.
-spec due(Old :: vector(), Most :: pos_integer(), [cuckoo_filter_peers:partner()], cuckoo_filter_replica:replica()) ->
    [fold()].
due(Old, Most, Peers, Replica) ->
    {Own, Vector} = {cuckoo_filter_replica:origin(Replica), cuckoo_filter_replica:vector(Replica)},
    Present = [Own | [Origin || #{origin := Origin} <- Peers]],
    Gone = [
        Entry
     || {Origin, Last} = Entry <- maps:to_list(maps:without(Present, Old)), maps:get(Origin, Vector, 0) =:= Last
    ],
    [
        cuckoo_filter_vector:fold(maps:from_list(lists:sublist(lists:sort(Gone), Most div 2 + 1)))
     || length(Gone) > Most, lists:min(Present) =:= Own
    ].

%% Puts the vectors in a heartbeat into this member's folds.
-spec heartbeat(cuckoo_filter_heartbeat:heartbeat(), cuckoo_filter_log:log()) -> cuckoo_filter_heartbeat:heartbeat().
heartbeat(#{folds := Folds} = Heartbeat, Log) ->
    Translate = fun(_, Vector) -> cuckoo_filter_vector:translate(Vector, Folds, cuckoo_filter_log:folds(Log)) end,
    maps:merge(Heartbeat, maps:map(Translate, maps:with([vector, floor, acked], Heartbeat))).

%% Returns what puts any peer's vector into this member's folds.
-spec translator(cuckoo_filter_peers:peers(), cuckoo_filter_log:log()) -> fun((vector()) -> vector()).
translator(Peers, Log) ->
    fun(Vector) ->
        case cuckoo_filter_vector:archives(Vector) =:= cuckoo_filter_log:archives(Log) of
            true ->
                Vector;
            false ->
                cuckoo_filter_vector:translate(
                    Vector,
                    lists:append([Folds || #{folds := Folds} <- cuckoo_filter_peers:all(Peers)]),
                    cuckoo_filter_log:folds(Log)
                )
        end
    end.
