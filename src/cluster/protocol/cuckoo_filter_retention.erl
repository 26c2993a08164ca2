%% How much of its log a member keeps.
%%
%% The log serves peers that have missed writes, and tells which adds a peer's delete had not seen. So it reaches
%% further back while a peer may be far behind, and always has the writes that a peer in step still lacks.
-module(cuckoo_filter_retention).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([limits/2, trim/1]).

-define(USUAL_LIMIT, (4 bsl 20)).
-define(HIGHER_LIMIT, (32 bsl 20)).
%% How long a lost peer is expected back.
-define(HOUR, 3600000).

%% The usual and the higher limit in bytes, for a filter that takes so much memory.
-spec limits(non_neg_integer(), cuckoo_filter_protocol:config()) -> {non_neg_integer(), non_neg_integer()}.
limits(_, #{log_limits := Limits}) -> Limits;
limits(Memory, _) -> {max(Memory, ?USUAL_LIMIT), max(Memory, ?HIGHER_LIMIT)}.

%% Call this before each event.
-spec trim(#member{}) -> #member{}.
trim(#member{replica = #replica{log = Whole} = Replica, log_limits = {Usual, Higher}, config = Config} = Member) ->
    Log =
        case Config of
            #{segment_weight := Weight} -> cuckoo_filter_log:pack(Weight, Whole);
            #{} -> Whole
        end,
    Bytes = cuckoo_filter_log:bytes(Log),
    Limit =
        case Bytes > Usual andalso may_be_far_behind(Member) of
            true -> Higher;
            false -> Usual
        end,
    if
        Bytes > Limit ->
            Member#member{replica = Replica#replica{log = cuckoo_filter_log:trim(Limit, spare(Member), Log)}};
        Log =:= Whole ->
            Member;
        true ->
            Member#member{replica = Replica#replica{log = Log}}
    end.

%% A peer that takes a copy is out of step.
-spec may_be_far_behind(#member{}) -> boolean().
may_be_far_behind(#member{last_loss = Time, now = Now}) when Time =/= none, Now - Time < ?HOUR ->
    true;
may_be_far_behind(#member{peers = Peers} = Member) ->
    length(in_step(Member)) < map_size(Peers).

%% The writes that every peer in step has.
-spec spare(#member{}) -> cuckoo_filter_vector:vector().
spare(Member) ->
    Vector = cuckoo_filter_state:vector(Member),
    Meet = fun(#peer{said = #{origin := Origin}} = Peer, Sum) ->
        Has = cuckoo_filter_vector:join(cuckoo_filter_state:known_to_have(Peer, Member), maps:with([Origin], Vector)),
        cuckoo_filter_vector:meet(Has, Sum)
    end,
    lists:foldl(Meet, Vector, in_step(Member)).

-spec in_step(#member{}) -> [#peer{}].
in_step(Member) ->
    Progress = cuckoo_filter_standing:progress(Member),
    [Peer || Peer <- cuckoo_filter_state:partners(Member), cuckoo_filter_standing:is_in_step(Peer, Progress)].
