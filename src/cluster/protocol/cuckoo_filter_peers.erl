%% What a member learns of its peers: that they are there, what their heartbeats say, how late their
%% messages are, and that they have fallen silent or gone.
-module(cuckoo_filter_peers).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([met/2, hear/3, heartbeat/3, confirm/4, tick/1, overdue/1, remove/3]).

-import(cuckoo_filter_state, [put_peer/2, said/2]).

%% The clocks of two nodes drift apart by less than one part in this many.
-define(DRIFT, 50).
-define(MOST_LOST, 32).

-spec met(pid(), #member{}) -> #member{}.
met(Pid, #member{peers = Peers} = Member) when is_map_key(Pid, Peers) ->
    Member;
met(Pid, #member{now = Now} = Member) ->
    cuckoo_filter_state:emit({watch, Pid}, put_peer(#peer{pid = Pid, heard = Now}, Member#member{is_calm = false})).

%% Notes a message's arrival, and returns how much longer it took than a quick one from that peer. That needs no
%% agreement between the two clocks, and allows for their drift. If messages have kept arriving late for a whole
%% timeout, the link has become slower or a clock has jumped, and that is the new measure.
-spec hear(#peer{}, Stamp :: integer(), #member{}) -> {Delay :: non_neg_integer(), #peer{}}.
hear(#peer{lag = none} = Peer, Stamp, #member{now = Now}) ->
    on_time(Peer, Stamp, Now);
hear(#peer{lag = {Lag, Measured}, late_since = Since, heard = Heard} = Peer, Stamp, #member{now = Now} = Member) ->
    #{tolerance := Tolerance, timeout := Timeout} = Member#member.config,
    case Now - Stamp - Lag - (Now - Measured) div ?DRIFT of
        Delay when Delay =< 0 -> on_time(Peer, Stamp, Now);
        Delay when Delay =< Tolerance, Delay =< Timeout div 4 -> {Delay, Peer#peer{heard = Now, late_since = none}};
        Delay when Since =:= none; Now - Heard > Timeout div 2 -> {Delay, Peer#peer{heard = Now, late_since = Now}};
        _ when Now - Since >= Timeout -> on_time(Peer, Stamp, Now);
        Delay -> {Delay, Peer#peer{heard = Now}}
    end.

-spec on_time(#peer{}, Stamp :: integer(), Now :: integer()) -> {0, #peer{}}.
on_time(Peer, Stamp, Now) ->
    {0, Peer#peer{heard = Now, lag = {Now - Stamp, Now}, late_since = none}}.

-spec heartbeat(cuckoo_filter_heartbeat:heartbeat(), #peer{}, #member{}) -> #member{}.
heartbeat(#{count := Count}, #peer{said = #{count := Latest}}, Member) when Count =< Latest ->
    Member;
heartbeat(Heartbeat, #peer{pid = Pid, said = Earlier} = Known, Before) ->
    {#{vector := Vector, wants_answer := WantsAnswer} = Said, Member} = cuckoo_filter_folding:hear(Heartbeat, Before),
    #peer{confirmed = Confirmed, told = Told} = Current = map_get(Pid, Member#member.peers),
    Peer = Current#peer{
        said = Said,
        is_silent = false,
        is_worth_asking = true,
        is_earlier = is_earlier(Said, Known, Member),
        confirmed = max(Confirmed, cuckoo_filter_vector:get(cuckoo_filter_state:origin(Member), Vector)),
        told =
            if
                WantsAnswer; Earlier =:= none -> none;
                true -> Told
            end
    },
    Judged = cuckoo_filter_mismatch:judge(Peer, Member),
    case map_get(Pid, Judged#member.peers) of
        #peer{is_apart = true} ->
            Judged;
        Partner when Earlier =:= none; Known#peer.is_silent; Known#peer.is_apart ->
            meet(Partner, count(Partner, Judged));
        Partner ->
            count(Partner, Judged)
    end.

%% Which member started earlier is decided only once, because the peer will soon stop joining.
-spec is_earlier(cuckoo_filter_heartbeat:heartbeat(), #peer{}, #member{}) -> boolean().
is_earlier(#{seniority := Theirs}, #peer{said = Said}, #member{phase = Phase} = Member) when
    Said =:= none; Phase =:= joining
->
    Theirs < cuckoo_filter_heartbeat:seniority(Member);
is_earlier(_, #peer{is_earlier = IsEarlier}, _) ->
    IsEarlier.

-spec count(#peer{}, #member{}) -> #member{}.
count(Peer, #member{acked = Acked, needed = Needed} = Member) ->
    Theirs = said(acked, Peer),
    %% Only this member knows which of its own writes are still waiting.
    Others = maps:remove(cuckoo_filter_state:origin(Member), Theirs),
    Counted = Member#member{
        acked = cuckoo_filter_vector:join(Acked, Others), needed = cuckoo_filter_vector:join(Needed, Theirs)
    },
    cuckoo_filter_commit:confirmed(Peer, Counted).

%% The refresh comes before the heartbeat that answers the peer, so a first fill there makes up for it.
-spec meet(#peer{}, #member{}) -> #member{}.
meet(Peer, Before) ->
    case cuckoo_filter_refill:meet(Peer, Before) of
        {<<>>, Member} -> Member;
        {Lost, Member} -> cuckoo_filter_commit:refresh(Lost, Member)
    end.

%% A peer that confirms a write quickly keeps up, even if the writes never pause.
-spec confirm(pos_integer(), integer() | none, #peer{}, #member{}) -> #member{}.
confirm(Number, Sent, #peer{confirmed = Confirmed} = Known, #member{now = Now} = Member) ->
    Counted = Known#peer{confirmed = max(Number, Confirmed)},
    Peer =
        case is_integer(Sent) andalso Now - Sent =< cuckoo_filter_state:timeout(Member) div 4 of
            true -> cuckoo_filter_standing:await(Counted, Member);
            false -> Counted
        end,
    cuckoo_filter_commit:confirmed(Peer, put_peer(Peer, Member)).

-spec tick(#member{}) -> #member{}.
tick(Member) ->
    lists:foldl(fun(Peer, Each) -> put_peer(Peer#peer{is_silent = true}, Each) end, Member, overdue(Member)).

%% Returns the peers that have not been heard for a whole timeout.
-spec overdue(#member{}) -> [#peer{}].
overdue(#member{now = Now} = Member) ->
    Timeout = cuckoo_filter_state:timeout(Member),
    [Peer || #peer{heard = Heard} = Peer <- cuckoo_filter_state:peers(Member), Now - Heard >= Timeout].

%% Removes a peer. The others may have last writes from it that this member lacks, so heartbeats go out at once.
-spec remove(pid(), goodbye | lost, #member{}) -> #member{}.
remove(Pid, How, #member{peers = Peers} = Before) ->
    case maps:take(Pid, Peers) of
        {Peer, Rest} ->
            Member = cuckoo_filter_donor:forget(Pid, cuckoo_filter_catch_up:lost(Pid, Before#member{peers = Rest})),
            Noted =
                if
                    How =:= lost -> note_loss(Pid, cuckoo_filter_refill:lost(Peer, Member));
                    true -> Member
                end,
            cuckoo_filter_heartbeat:announce(cuckoo_filter_state:report({gone, Pid, How}, Noted));
        error ->
            Before
    end.

-spec note_loss(pid(), #member{}) -> #member{}.
note_loss(Pid, #member{lost = Lost, now = Now} = Member) ->
    Member#member{last_loss = Now, lost = lists:sublist(lists:uniq(fun erlang:node/1, [Pid | Lost]), ?MOST_LOST)}.
