%% One set on several nodes, each with a whole copy: an add-wins replicated set, with numbered operations, version
%% vectors and anti-entropy. There is no leader and no quorum.
%%
%% Each start of a member is a new *origin*, which numbers its writes 1, 2, 3. A member has a *vector*, with the last
%% number that it has applied from each origin, and a bounded *log* of the latest writes from all origins. It sends its
%% writes to its peers, and answers its callers when those in step have confirmed. Heartbeats carry the vector, and a
%% member that sees a higher one fetches what it lacks. So a message that is lost or late is only a gap.
%%
%% This module takes an event and a member's state, and returns the new state and a list of effects. The state is made
%% of parts, each with a record of its own. A part gets the facts that it needs, and returns effects and *signals*. Only
%% this module knows which part a signal is for. The parts change the member's filter, but send nothing and read no
%% clock. `cuckoo_filter_member' carries the effects out, and the tests' simulator drives the same code.
-module(cuckoo_filter_protocol).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([new/5, handle/3, log/1, filter/1, activity/1]).

-export_type([state/0]).

-record(member, {
    replica :: cuckoo_filter_replica:replica(),
    peers :: cuckoo_filter_peers:peers(),
    heartbeats = cuckoo_filter_heartbeat:new() :: cuckoo_filter_heartbeat:heartbeats(),
    acks :: cuckoo_filter_acks:acks(),
    commit :: cuckoo_filter_commit:commit(),
    inbox = cuckoo_filter_inbox:new() :: cuckoo_filter_inbox:inbox(),
    repair :: cuckoo_filter_repair:repair(),
    episode = cuckoo_filter_episode:new() :: cuckoo_filter_episode:episode(),
    donor = cuckoo_filter_donor:new() :: cuckoo_filter_donor:donor(),
    refill :: cuckoo_filter_refill:refill(),
    mismatch :: cuckoo_filter_mismatch:mismatch(),
    lifecycle :: cuckoo_filter_lifecycle:lifecycle(),

    config :: cuckoo_filter_message:config(),
    now :: integer(),
    %% When it last ran again after a pause.
    woke :: integer(),
    %% The effects of the current event so far, in reverse order.
    effects = [] :: [cuckoo_filter_message:effect()],
    will_nudge = false :: boolean(),
    %% What callers were last shown.
    standing = none :: cuckoo_filter_readiness:standing() | none,
    mode = busy :: cuckoo_filter_mode:mode()
}).

-opaque state() :: #member{}.
-type progress() :: cuckoo_filter_peers:progress().

%% The first event must be a `tick'.
-spec new(
    cuckoo_filter_message:config(),
    #cuckoo_filter{},
    cuckoo_filter_vector:origin(),
    cuckoo_filter_replica:history(),
    integer()
) -> state().
new(#{timeout := Timeout} = Given, Filter, Origin, History, Now) ->
    Config = maps:merge(defaults(Given), Given),
    {Knowledge, Replica} = cuckoo_filter_replica:new(Config, Filter, Origin, History, Now),
    IsFresh = History =:= created orelse not Filter#cuckoo_filter.is_filled,
    #member{
        replica = Replica,
        peers = cuckoo_filter_peers:new(Config, Now),
        acks = cuckoo_filter_acks:new(cuckoo_filter_replica:vector(Replica), Now),
        commit = cuckoo_filter_commit:new(Config),
        repair = cuckoo_filter_repair:new(Config),
        refill = cuckoo_filter_refill:new(Config, Knowledge, Replica, Now),
        mismatch = cuckoo_filter_mismatch:new(Config),
        lifecycle = cuckoo_filter_lifecycle:new(Config, IsFresh, Now),
        config = Config,
        now = Now,
        woke = Now - Timeout,
        %% A stored label is empty if it had too many writes without numbers.
        effects = [{report, deletes_undone} || {<<>>, _} <- [History], not cuckoo_filter_replica:has_source(Replica)]
    }.

%% A late write makes its elements live longer by that much, so a window tolerates less.
-spec defaults(cuckoo_filter_message:config()) -> map().
defaults(#{timeout := Timeout, timing := Timing}) ->
    #{
        step => min(max(Timeout div 10, 1), 50),
        patience => max(2 * Timeout, 15000),
        tolerance => lists:min([Timeout | [max(Ttl div 16, 100) || {Ttl, _} <- [Timing]]]),
        window => 65536,
        least_piece => 16384,
        most_origins => 32
    }.

-spec log(state()) -> cuckoo_filter_log:log().
log(#member{replica = Replica}) -> cuckoo_filter_replica:log(Replica).

-spec filter(state()) -> #cuckoo_filter{}.
filter(#member{replica = Replica}) -> cuckoo_filter_replica:filter(Replica).

-spec activity(state()) -> cuckoo_filter_message:activity().
activity(#member{repair = Repair, refill = Refill}) ->
    case cuckoo_filter_refill:is_filling(Refill) of
        true -> source;
        false -> cuckoo_filter_repair:activity(Repair)
    end.

-spec handle(cuckoo_filter_message:event(), Now :: integer(), state()) -> {[cuckoo_filter_message:effect()], state()}.
handle(Event, Now, Before) ->
    #member{effects = Effects} = Member = settle(event(Event, phase(Before), trim(wake(Now, Before)))),
    {lists:reverse(Effects), Member#member{effects = []}}.

%% Notes when the member wakes from a pause. The messages that have waited are then late, even those from a peer
%% whose delay it has never measured. After a whole timeout, its peers no longer wait for it.
-spec wake(integer(), state()) -> state().
wake(Now, #member{now = Last, config = #{timeout := Timeout}} = Member) when Now - Last >= Timeout ->
    Member#member{now = Now, woke = Now, peers = cuckoo_filter_peers:tick(Now, Member#member.peers), mode = busy};
wake(Now, #member{now = Last, config = #{timeout := Timeout}} = Member) when Now - Last > Timeout div 2 ->
    Member#member{now = Now, woke = Now};
wake(Now, Member) ->
    Member#member{now = Now}.

-spec trim(state()) -> state().
trim(#member{replica = Replica, peers = Peers, now = Now} = Member) ->
    case cuckoo_filter_replica:is_over_limit(cuckoo_filter_peers:expects_one_back(Now, Peers), Replica) of
        true ->
            {IsFar, Spare} = cuckoo_filter_peers:retention(
                progress(Member), cuckoo_filter_replica:origin(Replica), vector(Member), Now, Peers
            ),
            Member#member{replica = cuckoo_filter_replica:trim(IsFar, Spare, Replica)};
        false ->
            Member
    end.

%%% Events

-spec event(cuckoo_filter_message:event(), Phase :: atom(), state()) -> state().
event({calls, Calls}, Phase, Member) when Phase =:= closing; Phase =:= stopped ->
    emit(cuckoo_filter_hashes:answer_all(Calls, gone), Member);
event({calls, Calls}, _, #member{lifecycle = Lifecycle, now = Now} = Member) ->
    case cuckoo_filter_lifecycle:takes_writes(Now, Lifecycle) of
        true -> commit({calls, Calls}, Member);
        false -> emit(cuckoo_filter_hashes:answer_all(Calls, again), Member)
    end;
event(_, stopped, Member) ->
    Member;
event({message, Pid, Stamp, Message}, _, Before) ->
    #member{peers = Known, now = Now} = Member = meet(Pid, Before),
    {Delay, Peers} = cuckoo_filter_peers:hear(Pid, Stamp, Now, Known),
    message(Message, Pid, {Stamp, Delay}, Member#member{peers = Peers});
event(tick, _, #member{acks = Acks, now = Now, config = #{timeout := Timeout}} = Member) ->
    next_tick(tick(Member#member{acks = cuckoo_filter_acks:age(vector(Member), Now, Timeout, Acks)}));
event(Event, _, Member) ->
    rare_event(Event, Member#member{mode = busy}).

-spec rare_event(cuckoo_filter_message:event(), state()) -> state().
rare_event(nudge, Before) ->
    Member = commit(nudge, inbox(nudge, Before#member{will_nudge = false})),
    signal(
        {ping, [
            Pid
         || lists:member(phase(Member), [leaving, closing]), Pid <- cuckoo_filter_peers:pids(Member#member.peers)
        ]},
        Member
    );
rare_event({met, Pid}, Member) ->
    meet(Pid, Member);
rare_event({lost, Pid}, Member) ->
    remove(Pid, lost, Member);
rare_event({done, {export, Id}, Result}, #member{donor = Donor, now = Now} = Member) ->
    donor(cuckoo_filter_donor:exported(Id, Result, Now, log(Member), Donor), Member);
%% The result of a union or a fill replaces the filter's contents. During a save that is tried again later.
rare_event({done, {Job, Id}, Result} = Event, #member{config = #{step := Step}} = Member) ->
    case cuckoo_filter_replica:is_free(Member#member.replica) of
        true when Job =:= union -> repair({united, Id, Result}, Member);
        true when Job =:= fill -> refill({done, Id, Result}, Member);
        false -> emit([{timer, Step, Event}], Member)
    end;
rare_event({refresh, From}, Before) ->
    #member{replica = Replica} = Member = commit({refresh, <<>>}, Before),
    refill({await, From, maps:with([cuckoo_filter_replica:origin(Replica)], vector(Member))}, Member);
rare_event(abort, Member) ->
    commit(abort, lifecycle(stop, Member));
rare_event({refill, From}, Member) ->
    refill({await, From, #{}}, refill({refreshed, <<>>}, Member));
rare_event({doubted, _} = Doubt, Member) ->
    refill(Doubt, Member);
rare_event(Note, Member) ->
    lifecycle(Note, Member).

-spec meet(pid(), state()) -> state().
meet(Pid, #member{peers = Before, now = Now} = Member) ->
    case cuckoo_filter_peers:met(Pid, Now, Before) of
        known -> Member;
        {new, Peers} -> emit([{watch, Pid}], Member#member{peers = Peers, mode = busy})
    end.

-spec remove(pid(), goodbye | lost, state()) -> state().
remove(Pid, How, #member{now = Now} = Before) ->
    case cuckoo_filter_peers:remove(Pid, How, Now, Before#member.peers) of
        {stand_in, Peers} ->
            forget(Pid, Before#member{peers = Peers});
        {Suspects, Peers} ->
            Suspect = fun(Said, Each) -> refill({lost, Said}, Each) end,
            Member = lists:foldl(Suspect, forget(Pid, Before#member{peers = Peers}), Suspects),
            emit([{report, {gone, Pid, How}}], Member);
        unknown ->
            Before
    end.

%% The others may have last writes from that peer which this member lacks, so heartbeats go out at once.
-spec forget(pid(), state()) -> state().
forget(Pid, #member{mismatch = Mismatch, donor = Donor} = Member) ->
    Gone = Member#member{mismatch = cuckoo_filter_mismatch:forget(Pid, Mismatch)},
    signal(announce, repair({lost, Pid}, donor(cuckoo_filter_donor:forget(Pid, Donor), Gone))).

%%% Ticks

-spec tick(state()) -> state().
tick(#member{mode = {idle, Since, _} = Mode, peers = Peers, now = Now} = Member) ->
    case cuckoo_filter_mode:is_still_idle(Mode, Now, parts(Member)) of
        true -> emit([{send, Pid, {unchanged, Since}} || Pid <- cuckoo_filter_peers:pids(Peers)], Member);
        false -> tick(Member#member{mode = steady})
    end;
tick(#member{now = Now, config = #{timeout := Timeout, patience := Patience}, heartbeats = Heartbeats} = Before) ->
    #member{replica = Replica, peers = Peers, inbox = Inbox, donor = Donor} = Folded = when_steady(Before),
    Ticked = Folded#member{
        replica = cuckoo_filter_replica:measure(Replica),
        peers = cuckoo_filter_peers:tick(Now, Peers),
        inbox = cuckoo_filter_inbox:forget_before(Now - Timeout, Inbox)
    },
    Member = settle(
        signal(announce, repair(tick, donor(cuckoo_filter_donor:forget_before(Now - Patience, Donor), Ticked)))
    ),
    Since = cuckoo_filter_heartbeat:count(Heartbeats),
    Member#member{mode = cuckoo_filter_mode:after_tick(Member#member.mode, Since, parts(Member))}.

-spec when_steady(state()) -> state().
when_steady(#member{mode = steady, replica = Replica, config = #{most_origins := Most}} = Member) ->
    Folds = cuckoo_filter_folding:due(
        cuckoo_filter_acks:old(Member#member.acks), Most, cuckoo_filter_peers:all(Member#member.peers), Replica
    ),
    fold(Folds, signal({episode, is_told}, Member));
when_steady(Member) ->
    Member.

%% Ticks are frequent enough for the member with the shortest timeout.
-spec next_tick(state()) -> state().
next_tick(#member{now = Now, peers = Peers, config = #{timeout := Own}} = Member) ->
    Interval = min(max(lists:min([Own | cuckoo_filter_peers:timeouts(Peers)]) div 5, 5), 1000),
    emit([{timer, cuckoo_filter_time:next_multiple(Interval, Now) - Now, tick}], Member).

%%% Messages

-spec message(cuckoo_filter_message:message(), pid(), {Stamp :: integer(), Delay :: non_neg_integer()}, state()) ->
    state().
message({confirm, Origin, Number, Sent}, Pid, _, #member{replica = Replica, now = Now} = Member) ->
    case Origin =:= cuckoo_filter_replica:origin(Replica) of
        true ->
            Took = is_integer(Sent) andalso Now - Sent,
            Peers = cuckoo_filter_peers:confirm(
                Pid, Number, Took, cuckoo_filter_replica:own_number(Replica), Member#member.peers
            ),
            commit({confirmed, Pid, Number}, Member#member{peers = Peers});
        false ->
            Member
    end;
message({claimed, Id, Answer}, _, _, #member{mode = Mode} = Member) ->
    commit({claimed, Id, Answer, Mode =/= busy}, Member);
message({claim, Id, Left, Hashes}, Pid, {_, Delay}, #member{now = Now} = Member) when Delay =< Left ->
    Call = #call{
        from = {peer, Pid, Id},
        function = add_new,
        hashes = cuckoo_filter_hashes:unpack(Hashes),
        home = here,
        deadline = Now + Left - Delay
    },
    event({calls, [Call]}, phase(Member), Member);
%% A write that is late is ignored, and fetched again with its true age.
message({write, Write, _}, Pid, {Stamp, Delay}, #member{now = Now, config = #{tolerance := Most}} = Member) when
    Delay =< Most, Now - Member#member.woke > Most div 4 orelse map_get(timing, Member#member.config) =:= undefined
->
    write(Write#write{time = Now + Write#write.time}, Pid, Stamp, Member);
message({Kind, _} = Message, Pid, {_, Delay}, #member{config = #{timeout := Timeout}} = Member) when
    Kind =:= heartbeat orelse Kind =:= unchanged, Delay =< Timeout
->
    heartbeat(Message, cuckoo_filter_peers:said(Pid, Member#member.peers), Pid, Member);
message(Message, Pid, {_, Delay}, Member) ->
    rare_message(Message, Pid, Delay, Member#member{mode = busy}).

-spec rare_message(cuckoo_filter_message:message(), pid(), non_neg_integer(), state()) -> state().
rare_message({refused, Origin, Number, Hashes}, Pid, _, #member{replica = Replica} = Member) ->
    case Origin =:= cuckoo_filter_replica:origin(Replica) of
        true -> commit({refused, Pid, Number, Hashes}, Member);
        false -> Member
    end;
rare_message({fetch, Id, Vector, Weight}, Pid, _, #member{peers = Peers, now = Now} = Member) ->
    Translate = cuckoo_filter_folding:translator(Peers, log(Member)),
    emit(cuckoo_filter_donor:fetch(Pid, Id, Translate(Vector), Weight, Now, log(Member)), Member);
rare_message({replay, Id, Writes}, Pid, Delay, #member{now = Now} = Member) ->
    case cuckoo_filter_repair:replayed(Pid, Id, Writes, Delay, Now, Member#member.repair) of
        {Aged, Repair} -> replay(Aged, Pid, Member#member{repair = Repair});
        unasked -> Member
    end;
rare_message({copy, Id}, Pid, _, #member{replica = Replica, donor = Donor, now = Now} = Member) ->
    donor(cuckoo_filter_donor:request(Pid, Id, Now, Replica, Donor), Member);
rare_message({next_piece, Ids, Offset, Size}, Pid, _, #member{donor = Donor, now = Now} = Member) ->
    donor(cuckoo_filter_donor:piece(Pid, Ids, Offset, Size, Now, Donor), Member);
rare_message(copied, Pid, _, #member{donor = Donor} = Member) ->
    donor(cuckoo_filter_donor:forget(Pid, Donor), Member);
rare_message(goodbye, Pid, _, Member) ->
    remove(Pid, goodbye, Member);
rare_message(Message, Pid, Delay, Member) ->
    repair({message, Pid, Message, Delay}, Member).

%% The usual case is an add to a steady member, and it takes a short cut.
-spec write(#write{}, pid(), Stamp :: integer(), state()) -> state().
write(#write{kind = add, origin = Origin, number = Number} = Write, Pid, Stamp, #member{mode = Mode} = Member) when
    Mode =/= busy
->
    case cuckoo_filter_replica:deliver_add(Write, Member#member.now, Member#member.replica) of
        {ok, Replica} ->
            Member#member{
                replica = Replica, effects = [{send, Pid, {confirm, Origin, Number, Stamp}} | Member#member.effects]
            };
        error ->
            write(Write, Pid, Stamp, Member#member{mode = busy})
    end;
write(Write, Pid, Stamp, #member{replica = Replica, peers = Peers} = Member) ->
    case {cuckoo_filter_peers:said(Pid, Peers), cuckoo_filter_peers:is_apart(Pid, Peers)} of
        {none, _} ->
            Member;
        {#{progress := Progress}, false} ->
            inbox({write, {Pid, Progress}, Write, Stamp}, Member);
        {#{shape := Shape}, true} ->
            case cuckoo_filter_shape:in_common(cuckoo_filter_replica:shape(Replica), Shape) of
                nothing -> Member;
                _ -> Member#member{replica = cuckoo_filter_replica:store(Write, Member#member.now, Replica)}
            end
    end.

-spec replay([#write{}], pid(), state()) -> state().
replay(Writes, Pid, #member{repair = Earlier} = Before) ->
    #member{repair = Repair, inbox = Inbox} = Member = inbox({replay, Writes}, Before),
    case {vector(Member) =:= vector(Before), Repair =:= Earlier andalso not cuckoo_filter_inbox:is_held(Inbox)} of
        {false, _} -> lifecycle(progressed, Member);
        {true, true} -> Member#member{repair = cuckoo_filter_repair:avoid(Pid, Repair)};
        {true, false} -> Member
    end.

%% A heartbeat that says the same as the last one makes no member busy. Otherwise two members would keep each other
%% from being idle. A peer that has missed the last heartbeat of an idle one, or has any doubt, asks for a new one.
-spec heartbeat(cuckoo_filter_message:message(), Last :: cuckoo_filter_heartbeat:heartbeat() | none, pid(), state()) ->
    state().
heartbeat({unchanged, Since}, #{count := Count}, _, #member{mode = Mode} = Member) when Mode =/= busy, Count > Since ->
    Member;
heartbeat({unchanged, _}, _, Pid, Member) ->
    signal({ping, [Pid]}, Member);
heartbeat({heartbeat, #{count := Count}}, #{count := Latest}, _, Member) when Count =< Latest ->
    Member;
heartbeat(
    {heartbeat, #{wants_answer := false} = Said}, #{count := Latest} = Last, Pid, #member{mode = Mode} = Member
) when
    Mode =/= busy, Said#{count := Latest} =:= Last
->
    {false, Peers} = cuckoo_filter_peers:heartbeat(
        Pid, Said, {false, cuckoo_filter_replica:origin(Member#member.replica)}, Member#member.peers
    ),
    Member#member{peers = Peers};
heartbeat({heartbeat, #{archives := Archives, folds := Folds} = Heartbeat}, Last, Pid, Before) ->
    Member = inbox(flush, Before#member{mode = busy, repair = cuckoo_filter_repair:heard(Pid, Before#member.repair)}),
    Answering =
        case Last =:= none orelse map_get(wants_answer, Heartbeat) of
            true -> Member#member{heartbeats = cuckoo_filter_heartbeat:announce(Pid, Member#member.heartbeats)};
            false -> Member
        end,
    case Archives =:= cuckoo_filter_log:archives(log(Member)) of
        true ->
            hear(Pid, Heartbeat, Answering);
        false ->
            Folded = fold(Folds, Answering),
            hear(Pid, cuckoo_filter_folding:heartbeat(Heartbeat, log(Folded)), Folded)
    end.

-spec hear(pid(), cuckoo_filter_heartbeat:heartbeat(), state()) -> state().
hear(Pid, #{vector := Vector, acked := Acked} = Said, #member{acks = Acks} = Before) ->
    {Verdict, Effects, Replica, Mismatch} = cuckoo_filter_mismatch:judge(
        Pid, Said, context(Before), Before#member.replica, Before#member.mismatch
    ),
    Origin = cuckoo_filter_replica:origin(Replica),
    {IsNew, Peers} = cuckoo_filter_peers:heartbeat(Pid, Said, {Verdict =:= apart, Origin}, Before#member.peers),
    Judged = emit(Effects, Before#member{replica = Replica, mismatch = Mismatch, peers = Peers}),
    Count = fun() ->
        commit({confirmed, Pid, cuckoo_filter_vector:get(Origin, Vector)}, Judged#member{
            acks = cuckoo_filter_acks:hear(Acked, Origin, Acks)
        })
    end,
    case Verdict of
        apart -> Judged;
        _ when IsNew -> refill({met, Said}, Count());
        _ -> Count()
    end.

-spec fold([cuckoo_filter_vector:fold()], state()) -> state().
fold(Folds, #member{replica = Replica} = Member) ->
    Folded = Member#member{replica = cuckoo_filter_replica:adopt(Folds, Replica)},
    case cuckoo_filter_log:archives(log(Folded)) =:= cuckoo_filter_log:archives(log(Member)) of
        true -> Folded;
        false -> follow_folds(Folded)
    end.

%% Puts every other vector that the member keeps into the folds of its log.
-spec follow_folds(state()) -> state().
follow_folds(Member) ->
    Log = log(Member),
    Translate = fun(Vector) -> cuckoo_filter_vector:translate(Vector, [], cuckoo_filter_log:folds(Log)) end,
    signal(announce, Member#member{
        acks = cuckoo_filter_acks:own(
            cuckoo_filter_log:archives(Log), cuckoo_filter_acks:translate(Translate, Member#member.acks)
        ),
        repair = cuckoo_filter_repair:unblock(Member#member.repair),
        peers = cuckoo_filter_peers:translate(
            fun(Said) -> cuckoo_filter_folding:heartbeat(Said, Log) end, Member#member.peers
        )
    }).

%%% The parts

-spec commit(cuckoo_filter_commit:event(), state()) -> state().
commit(Event, #member{peers = Peers, now = Now} = Member) ->
    Context = {Now, cuckoo_filter_peers:audience(Peers)},
    {Effects, Replica, Commit} = cuckoo_filter_commit:handle(
        Event, Context, Member#member.replica, Member#member.commit
    ),
    emit(Effects, Member#member{replica = Replica, commit = Commit}).

-spec inbox(cuckoo_filter_inbox:event(), state()) -> state().
inbox(Event, #member{peers = Peers, mode = Mode} = Member) ->
    Context = #{
        now => Member#member.now,
        translate => cuckoo_filter_folding:translator(Peers, log(Member)),
        is_any_full => Mode =:= busy andalso is_any_full(Member)
    },
    {Effects, Replica, Inbox} = cuckoo_filter_inbox:handle(Event, Context, Member#member.replica, Member#member.inbox),
    case cuckoo_filter_inbox:is_idle(Inbox) of
        true -> emit(Effects, Member#member{replica = Replica, inbox = Inbox});
        false -> emit(Effects, Member#member{replica = Replica, inbox = Inbox, mode = busy})
    end.

-spec is_any_full(state()) -> boolean().
is_any_full(#member{episode = Episode, peers = Peers}) ->
    cuckoo_filter_episode:does_not_fit(Episode) orelse cuckoo_filter_peers:is_any_full(Peers).

-spec repair(cuckoo_filter_repair:event(), state()) -> state().
repair(Event, Member) ->
    {Effects, Replica, Repair} = cuckoo_filter_repair:handle(
        Event, context(Member), Member#member.replica, Member#member.repair
    ),
    emit(Effects, Member#member{replica = Replica, repair = Repair}).

-spec refill(cuckoo_filter_refill:event(), state()) -> state().
refill(Event, #member{replica = Before} = Member) ->
    case
        cuckoo_filter_refill:has_source(Member#member.refill) andalso
            cuckoo_filter_refill:handle(Event, context(Member), Before, Member#member.refill)
    of
        {Effects, Replica, Refill} -> emit(Effects, Member#member{replica = Replica, refill = Refill});
        false -> Member
    end.

-spec donor({cuckoo_filter_message:effects(), cuckoo_filter_donor:donor()}, state()) -> state().
donor({Effects, Donor}, Member) ->
    emit(Effects, Member#member{donor = Donor}).

-spec lifecycle(cuckoo_filter_lifecycle:note(), state()) -> state().
lifecycle(Note, #member{lifecycle = Lifecycle, now = Now} = Member) ->
    note_filled(Member#member{lifecycle = cuckoo_filter_lifecycle:note(Note, Now, Lifecycle)}).

%% A new filter whose owner does not wait counts as filled once its source has filled it, or it has caught up.
-spec note_filled(state()) -> state().
note_filled(#member{replica = Replica, lifecycle = Lifecycle} = Member) ->
    IsNewlyFilled =
        not (filter(Member))#cuckoo_filter.is_filled andalso
            case cuckoo_filter_replica:has_source(Replica) of
                true -> cuckoo_filter_replica:need(Replica) =/= missing;
                false -> cuckoo_filter_lifecycle:has_caught_up(Lifecycle)
            end,
    case IsNewlyFilled of
        true -> signal(publish, Member#member{replica = cuckoo_filter_replica:filled(Replica)});
        false -> Member
    end.

%% The facts that `repair', `refill', `mismatch' and `lifecycle' go by. The type `context()' of each says which it
%% reads.
-spec context(state()) -> map().
context(#member{now = Now, peers = Peers, episode = Episode, replica = Replica} = Member) ->
    Heard = cuckoo_filter_peers:all(Peers),
    Partners = [Partner || #{is_silent := false, is_apart := false} = Partner <- Heard],
    #{is_meeting := IsMeeting} =
        Own = cuckoo_filter_lifecycle:context(
            Now, cuckoo_filter_peers:is_meeting(Peers), Partners, Member#member.lifecycle
        ),
    Own#{
        now => Now,
        peers => Heard,
        partners => Partners,
        needed => cuckoo_filter_acks:needed(Member#member.acks),
        is_held => cuckoo_filter_inbox:is_held(Member#member.inbox),
        is_waiting_for_source => cuckoo_filter_replica:need(Replica) =:= missing andalso
            not cuckoo_filter_refill:is_filling(Member#member.refill),
        has_failed => cuckoo_filter_episode:failure(Episode) =/= none,
        may_retry => cuckoo_filter_episode:may_try(Now, Episode),
        may_try => cuckoo_filter_episode:may_try(Now, Episode) andalso not IsMeeting
    }.

-spec emit(cuckoo_filter_message:effects(), state()) -> state().
emit([], Member) -> Member;
emit(Effects, #member{effects = Done} = Member) -> emit(Effects, Done, Member).

-spec emit(cuckoo_filter_message:effects(), [cuckoo_filter_message:effect()], state()) -> state().
emit([], Done, Member) ->
    Member#member{effects = Done};
emit([{signal, nudge} | Effects], Done, #member{will_nudge = true} = Member) ->
    emit(Effects, Done, Member);
emit([{signal, Signal} | Effects], Done, Member) ->
    emit(Effects, signal(Signal, Member#member{effects = Done}));
emit([Effect | Effects], Done, Member) ->
    emit(Effects, [Effect | Done], Member).

%% Only the signals that every write gives leave the mode as it is.
-spec signal(cuckoo_filter_message:signal(), state()) -> state().
signal(nudge, #member{config = #{step := Step}} = Member) ->
    emit([{timer, Step, nudge}], Member#member{will_nudge = true});
signal({acknowledged, Vector}, #member{acks = Acks} = Member) ->
    Member#member{acks = cuckoo_filter_acks:own(Vector, Acks)};
signal({tell, Origin, Message}, #member{peers = Peers} = Member) ->
    emit([{send, Pid, Message} || Pid <- cuckoo_filter_peers:with_origin(Origin, Peers)], Member);
signal(Signal, Member) ->
    rare_signal(Signal, Member#member{mode = busy}).

-spec rare_signal(cuckoo_filter_message:signal(), state()) -> state().
rare_signal(announce, #member{heartbeats = Heartbeats} = Member) ->
    Member#member{heartbeats = cuckoo_filter_heartbeat:announce(Heartbeats)};
rare_signal({ping, Pids}, #member{heartbeats = Heartbeats} = Member) ->
    Member#member{heartbeats = cuckoo_filter_heartbeat:ping(Pids, Heartbeats)};
rare_signal({too_slow, Pids}, #member{peers = Peers} = Member) ->
    Member#member{peers = cuckoo_filter_peers:too_slow(Pids, Peers)};
%% A peer without room asks for the same again and again. That is no progress, and must not delay a shutdown.
rare_signal({helped, Pid}, #member{peers = Peers} = Member) ->
    case cuckoo_filter_peers:said(Pid, Peers) of
        #{does_not_fit := true} -> Member;
        _ -> lifecycle(progressed, Member)
    end;
rare_signal({replayed, Pid, Writes}, #member{peers = Before} = Member) ->
    {IsNew, Peers} = cuckoo_filter_peers:replayed(Pid, Writes, Before),
    emit([{signal, {helped, Pid}} || IsNew], Member#member{peers = Peers});
rare_signal({has, Pid, Vector}, #member{peers = Peers} = Member) ->
    Member#member{peers = cuckoo_filter_peers:has(Pid, Vector, Peers)};
rare_signal(Write, Member) when element(1, Write) =:= add; element(1, Write) =:= refresh ->
    commit(Write, Member);
rare_signal({refreshed, _} = Refreshed, Member) ->
    refill(Refreshed, Member);
rare_signal({refused, Write}, #member{repair = Repair} = Member) ->
    Member#member{repair = cuckoo_filter_repair:block(Write, Repair)};
rare_signal(unblock, #member{repair = Repair} = Member) ->
    Member#member{repair = cuckoo_filter_repair:unblock(Repair)};
rare_signal({episode, Step}, #member{now = Now} = Member) ->
    {Effects, Episode} = cuckoo_filter_episode:step(Step, Now, Member#member.episode),
    emit(Effects, Member#member{episode = Episode});
rare_signal({rebased, _} = Rebased, Member) ->
    Signals = [{signal, Signal} || Signal <- [not_fresh, progressed, {episode, succeeds}]],
    inbox(Rebased, follow_folds(emit(Signals, Member)));
rare_signal(publish, #member{config = #{name := Name}} = Member) ->
    Replica = cuckoo_filter_replica:named(Name, Member#member.replica),
    emit([{publish, cuckoo_filter_replica:filter(Replica)}], Member#member{replica = Replica});
rare_signal({stop, Error}, Member) ->
    emit([{joined, Error}], lifecycle(stop, Member));
rare_signal(Note, Member) ->
    lifecycle(Note, Member).

%%% After each event

%% Starts whatever the event has made due, and tells the peers and the callers what has changed. Each step needs the
%% results of those before it:
%%
%% 1. `repair' starts a replay or a copy, or finds that only the source can help.
%% 2. `refill' calls the source for that, or for reasons of its own.
%% 3. The member's progress is now known, and begins or ends an episode.
%% 4. `peers' decides whom to await, and `commit' answers the callers that were waiting for others.
%% 5. `lifecycle' ends a start once the member has caught up, or a shutdown once no caller waits.
%% 6. The heartbeats and the standing say what has come of all that.
-spec settle(state()) -> state().
settle(#member{mode = busy} = Before) ->
    Member = until_stopped([fun(Each) -> repair(advance, Each) end, fun(Each) -> refill(advance, Each) end], Before),
    Progress = progress(Member),
    Steps = [
        fun(Each) -> note_progress(Progress, Each) end,
        fun update_awaited/1,
        fun(Each) -> advance_lifecycle(Progress, Each) end,
        fun(Each) -> send_heartbeats(Progress, Each) end
    ],
    show(Progress, until_stopped(Steps, Member));
settle(Member) ->
    Member.

-spec until_stopped([fun((state()) -> state())], state()) -> state().
until_stopped(Steps, Member) ->
    case {Steps, phase(Member)} of
        {[Step | Later], Phase} when Phase =/= stopped -> until_stopped(Later, Step(Member));
        _ -> Member
    end.

-spec progress(state()) -> progress().
progress(Member) ->
    cuckoo_filter_readiness:progress(parts(Member)).

-spec note_progress(progress(), state()) -> state().
note_progress(Progress, #member{replica = Replica} = Member) ->
    Steps =
        case Progress of
            current -> [succeeds || cuckoo_filter_replica:need(Replica) =:= none] ++ [{ends, ok}];
            behind -> [{takes, replay}];
            _ -> []
        end,
    emit([{signal, {episode, Step}} || Step <- Steps], Member).

-spec update_awaited(state()) -> state().
update_awaited(#member{replica = Replica, acks = Acks, peers = Peers} = Member) ->
    Origin = cuckoo_filter_replica:origin(Replica),
    Acked = cuckoo_filter_vector:get(Origin, cuckoo_filter_acks:acked(Acks)),
    %% If a member is full, a peer stores new adds however far behind it is.
    Old =
        case is_any_full(Member) of
            true -> 0;
            false -> cuckoo_filter_vector:get(Origin, cuckoo_filter_acks:old(Acks))
        end,
    commit(release, Member#member{
        peers = cuckoo_filter_peers:update(Old, Acked, cuckoo_filter_replica:own_number(Replica), Peers)
    }).

-spec advance_lifecycle(progress(), state()) -> state().
advance_lifecycle(Progress, #member{lifecycle = Before, peers = Peers} = Member) ->
    case cuckoo_filter_lifecycle:is_settled(Before) of
        true ->
            Member;
        false ->
            #{partners := Partners} = Common = context(Member),
            Context = Common#{
                partners := [Partner || Partner <- Partners, not cuckoo_filter_peers:is_stand_in(Partner)],
                progress => Progress,
                pids => cuckoo_filter_peers:pids(Peers),
                lost => cuckoo_filter_peers:lost(Peers),
                has_heard_all => cuckoo_filter_peers:has_heard_all(Peers),
                failure => cuckoo_filter_episode:failure(Member#member.episode),
                does_not_fit => cuckoo_filter_episode:does_not_fit(Member#member.episode),
                origin => cuckoo_filter_replica:origin(Member#member.replica),
                vector => vector(Member),
                acked => cuckoo_filter_acks:acked(Member#member.acks),
                is_writing => not cuckoo_filter_commit:is_idle(Member#member.commit),
                is_donating => not cuckoo_filter_donor:is_idle(Member#member.donor)
            },
            {Effects, Lifecycle} = cuckoo_filter_lifecycle:advance(Context, Before),
            emit(Effects, note_filled(Member#member{lifecycle = Lifecycle}))
    end.

-spec send_heartbeats(progress(), state()) -> state().
send_heartbeats(Progress, #member{replica = Replica, peers = Peers, episode = Episode} = Member) ->
    News = #{
        progress => Progress,
        fill => cuckoo_filter_refill:status(cuckoo_filter_episode:failure(Episode) =/= none, Member#member.refill),
        seniority => cuckoo_filter_lifecycle:seniority(Member#member.lifecycle),
        shape => cuckoo_filter_replica:shape(Replica),
        how => cuckoo_filter_episode:how(Episode)
    },
    Views = [
        {How, Pid, View#{accepts => cuckoo_filter_mismatch:accepts(Pid, Member#member.mismatch)}}
     || {How, Pid, View} <- cuckoo_filter_peers:views(Progress, Peers)
    ],
    Rest = fun(Pid) -> describe(cuckoo_filter_peers:said(Pid, Peers), Member) end,
    {Effects, Heartbeats} = cuckoo_filter_heartbeat:send_due(News, Views, Rest, Member#member.heartbeats),
    emit(Effects, Member#member{heartbeats = Heartbeats}).

%% The fields of a heartbeat whose changes can wait for the next tick.
-spec describe(Theirs :: cuckoo_filter_heartbeat:heartbeat() | none, state()) -> map().
describe(Said, #member{replica = Replica, config = #{vm := Vm, timeout := Timeout}} = Member) ->
    {Vector, Archives} = {vector(Member), cuckoo_filter_log:archives(log(Member))},
    #{
        vm => Vm,
        origin => cuckoo_filter_replica:origin(Replica),
        timeout => Timeout,
        vector => Vector,
        floor => cuckoo_filter_replica:floor(Replica),
        acked => cuckoo_filter_vector:meet(cuckoo_filter_acks:acked(Member#member.acks), Vector),
        archives => Archives,
        folds => [
            Fold
         || Said =:= none orelse map_get(archives, Said) =/= Archives, Fold <- cuckoo_filter_log:folds(log(Member))
        ],
        has_extras => cuckoo_filter_replica:has_unlogged(Replica),
        is_rebuilt => false,
        is_fresh => cuckoo_filter_lifecycle:is_fresh(Member#member.lifecycle),
        can_donate => cuckoo_filter_replica:need(Replica) =/= missing,
        can_queue => true,
        does_not_fit => cuckoo_filter_episode:does_not_fit(Member#member.episode),
        has_heard => Said =/= none
    }.

%% The standing is the first effect, so that callers see a change before they get an answer that follows from it.
-spec show(progress(), state()) -> state().
show(Progress, #member{standing = Shown} = Member) ->
    Parts = parts(Member),
    Standing = cuckoo_filter_readiness:standing(Progress, Parts),
    Member#member{
        standing = Standing,
        mode = cuckoo_filter_mode:after_settling(Standing, Parts),
        effects = Member#member.effects ++ [{standing, Standing} || Standing =/= Shown]
    }.

-spec parts(state()) -> cuckoo_filter_readiness:parts().
parts(Member) ->
    #{
        replica => Member#member.replica,
        peers => Member#member.peers,
        acks => Member#member.acks,
        commit => Member#member.commit,
        inbox => Member#member.inbox,
        repair => Member#member.repair,
        episode => Member#member.episode,
        donor => Member#member.donor,
        refill => Member#member.refill,
        mismatch => Member#member.mismatch,
        lifecycle => Member#member.lifecycle
    }.

-spec phase(state()) -> atom().
phase(#member{lifecycle = Lifecycle}) -> cuckoo_filter_lifecycle:phase(Lifecycle).

-spec vector(state()) -> cuckoo_filter_vector:vector().
vector(#member{replica = Replica}) -> cuckoo_filter_replica:vector(Replica).
