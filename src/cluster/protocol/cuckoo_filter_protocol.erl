%% One set on several nodes, each with a whole copy: an add-wins replicated set, with numbered
%% operations, version vectors and anti-entropy. There is no leader and no quorum.
%%
%% This module takes an event and a member's state, and returns the new state and a list of effects.
%% It and the modules beside it change the member's filter, but send nothing and read no clock.
%% `cuckoo_filter_member' carries the effects out, and the tests' simulator drives the same code.
%%
%% State. Each start of a member is a new *origin*, which numbers its writes 1, 2, 3. A member has a
%% *vector*, with the last number that it has applied from each origin, and a bounded *log* of the
%% latest writes from all origins. The invariant is that its filter has the effect of every write that
%% its vector counts.
%%
%% Writing (`commit'). A member applies its callers' writes, sends them to its peers, and answers when
%% those in step have confirmed. A message that is lost is only a gap.
%%
%% Order (`replica', `inbox'). Deletes are applied in causal order, and an add wins over a delete that
%% had not seen it. So members with the same vector have the same elements.
%%
%% Repair (`heartbeat', `catch_up', `donor', `copy', `refill'). Heartbeats carry the vector. A member
%% that sees a higher one fetches the writes from that peer's log. If no log reaches back far enough,
%% it takes a copy, or calls its source. An idle member only says that nothing has changed (`rest').
%%
%% Failure (`peers', `standing'). A peer that is silent or too slow is no longer waited for. A write
%% that arrives late is ignored and fetched again, with its true age.
%%
%% Life (`lifecycle', `mismatch', `folding'). A start waits until the member has caught up, and a
%% shutdown until a peer has all that it has.
-module(cuckoo_filter_protocol).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([new/5, handle/3, log/1, filter/1, activity/1]).

-export_type([state/0, config/0, history/0, call/0, event/0, effect/0, message/0, report/0, activity/0]).

-import(cuckoo_filter_state, [emit/2, put_peer/2, vector/1]).

%% The weight of the writes in one replay. Applying more would hold up the member's own writes.
-define(LARGEST_FETCH, (2 bsl 20)).

-type state() :: #member{}.
-type config() :: #{
    name := term(),
    vm := non_neg_integer(),
    %% The origin that this VM's copy began with, which tells when that was.
    born := cuckoo_filter_vector:origin(),
    %% Whether the filter was in use before this start.
    is_live := boolean(),
    timeout := pos_integer(),
    timing := cuckoo_filter_nif:timing(),
    on_mismatch := stop | keep | discard,
    options := map(),
    is_free := fun((reference()) -> boolean()),
    %% The rest have defaults, which the simulator makes small.
    log_limits => {Usual :: non_neg_integer(), Higher :: non_neg_integer()},
    segment_weight => pos_integer(),
    %% How many hashes may wait for confirmation before callers wait too.
    window => pos_integer(),
    least_piece => pos_integer(),
    least_patience => pos_integer(),
    most_origins => pos_integer(),
    %% How late a write may arrive and still count as new.
    tolerance => pos_integer()
}.
%% What is known of the filter's contents at the start.
-type history() :: created | unknown | {Label :: binary(), cuckoo_filter_log:log() | none}.
-type call() ::
    {call, From :: term(), add | add_new | delete | clear, [cuckoo_filter:hash()], Home :: pid() | here,
        Deadline :: integer()}.
-type event() ::
    {calls, [call()]}
    | {refresh, From :: term()}
    | {message, pid(), Stamp :: integer(), message()}
    | {met | lost, pid()}
    | {unanswered, non_neg_integer()}
    | {done, Id :: pos_integer(), Result :: term()}
    | {rebuilt, #cuckoo_filter{}}
    | {released, done | meeting | lacking}
    | {judge, From :: term(), pid(), cuckoo_filter_mismatch:shape()}
    | {take, From :: term(), #cuckoo_filter{} | source}
    | tick
    | nudge
    | {leave, MayConnect :: boolean()}
    %% The member's process is about to exit.
    | abort.
-type effect() ::
    {send, pid(), message()}
    %% Nothing waits for this message, so it is dropped if the connection is busy.
    | {send_if_idle, pid(), message()}
    | {reply, From :: term(), term()}
    | {timer, non_neg_integer(), event()}
    | {watch, pid()}
    %% Connect to the nodes of these lost peers.
    | {reach, [pid()]}
    | {work, Id :: pos_integer(), fun(() -> term())}
    | {fill, Id :: pos_integer(), #cuckoo_filter{}}
    | {cancel, Id :: pos_integer()}
    | {publish, #cuckoo_filter{}}
    | {standing, cuckoo_filter_standing:standing()}
    | {report, report()}
    | {joined, ok | {error, cuckoo_filter:owner_error()}}
    | {left, handed_over | alone}
    %% The member has let go of a large filter or snapshot, and should collect its garbage.
    | collect.
%% Members of later versions must go on understanding these. One that is not known is ignored.
-type message() ::
    {heartbeat, cuckoo_filter_heartbeat:heartbeat()}
    | {unchanged, Since :: non_neg_integer()}
    | {write, #write{}, Glimpsed :: cuckoo_filter_vector:vector() | none}
    | {confirm, cuckoo_filter_vector:origin(), Number :: pos_integer(), Stamp :: integer() | none}
    | {refused, cuckoo_filter_vector:origin(), Number :: pos_integer(), [cuckoo_filter:hash()]}
    | {claim, Id :: pos_integer(), TimeLeft :: integer(), Hashes :: binary()}
    | {claimed, Id :: pos_integer(), term()}
    | {fetch, Id :: pos_integer(), cuckoo_filter_vector:vector(), Bytes :: pos_integer()}
    | {replay, Id :: pos_integer(), [#write{}]}
    | {copy | no_copy, Id :: pos_integer()}
    | {offer, Id :: pos_integer(), Export :: pos_integer(), LogSize :: pos_integer(), Size :: pos_integer(),
        Age :: integer()}
    | {next_piece, {Id :: pos_integer(), Export :: pos_integer()}, Offset :: non_neg_integer(), Size :: pos_integer()}
    | {piece, Id :: pos_integer(), Offset :: non_neg_integer(), binary()}
    | copied
    | goodbye.
-type report() ::
    {caught_up, cuckoo_filter_catch_up:how(), Duration :: integer(), ok | {error, term()}}
    | {filled, fill | rebuild, Duration :: integer(), ok | {error, term()}}
    | {failed, Reason :: term()}
    | {gone, pid(), goodbye | lost}
    | deletes_undone
    | united
    | returned_a_list.
%% What a member that has not caught up is waiting for.
-type activity() ::
    {copy, Donor :: pid(), Arrived :: non_neg_integer(), Size :: pos_integer() | unknown}
    | {replay, pid()}
    | union
    | source
    | peers.

%% The first event must be a `tick'.
-spec new(config(), #cuckoo_filter{}, cuckoo_filter_vector:origin(), history(), integer()) -> state().
new(Given, Filter, Origin, History, Now) ->
    Defaults = #{least_piece => 16384, least_patience => 15000, most_origins => 32, window => 65536},
    #{is_live := IsLive, is_free := IsFree} = Config = maps:merge(Defaults#{tolerance => tolerance(Given)}, Given),
    Empty = #replica{filter = Filter, origin = Origin, log = cuckoo_filter_log:new(#{}), is_free = IsFree},
    {#replica{need = Need} = Replica, Suspects} = recall(History, Now, Empty),
    Vector = cuckoo_filter_replica:vector(Replica),
    {Filled, Demands, Debts} =
        case Need of
            none -> {Vector, [], #{}};
            refresh -> {#{}, [{?NO_VM, Now}], #{?NO_VM => []}};
            missing -> {#{}, [], #{}}
        end,
    cuckoo_filter_folding:follow_log(
        measure(#member{
            config = Config,
            replica = cuckoo_filter_replica:label(Replica),
            shape = #{},
            now = Now,
            woke = Now - map_get(timeout, Config),
            %% The member before this one may have lost peers.
            last_loss =
                if
                    IsLive -> Now;
                    true -> none
                end,
            phase_began = Now,
            progressed = Now,
            is_fresh = History =:= created,
            acked = Vector,
            old = #{},
            ageing = {Now, Vector},
            pace = cuckoo_filter_pace:new(map_get(least_piece, Config), ?LARGEST_FETCH),
            suspects = Suspects,
            demands = Demands,
            debts = Debts,
            filled = {Filled, ok},
            %% Too much was written while there was no member.
            effects = [{report, deletes_undone} || {<<>>, _} <- [History], Filter#cuckoo_filter.cluster =:= united]
        })
    ).

%% A late write makes its elements live longer by that much, so a window tolerates less.
-spec tolerance(config()) -> pos_integer().
tolerance(#{timeout := Timeout, timing := undefined}) -> Timeout;
tolerance(#{timeout := Timeout, timing := {Ttl, _}}) -> min(max(Ttl div 16, 100), Timeout).

%% Restores what is known of the filter's history. If nothing is known, the member starts with a mark. With a
%% source it asks all members to rebuild instead.
-spec recall(history(), integer(), Empty :: #replica{}) -> {#replica{}, Suspects :: [?NO_VM]}.
recall({Label, Log}, Now, #replica{filter = #cuckoo_filter{cluster = Cluster}} = Empty) ->
    case cuckoo_filter_replica:read_label(Label) of
        {Then, Extras, Need} when Cluster =:= sourced; Need =/= missing ->
            Known =
                if
                    Log =:= none -> Then;
                    true -> cuckoo_filter_log:up_to(Then, Log)
                end,
            Wanted =
                if
                    Cluster =:= sourced -> Need;
                    true -> none
                end,
            Replica = Empty#replica{log = Known, extras = Extras, need = Wanted},
            {cuckoo_filter_replica:record_amendments(Label, Now, Replica), []};
        _ ->
            recall(unknown, Now, Empty)
    end;
recall(History, _, #replica{filter = #cuckoo_filter{ref = Ref, cluster = Cluster}} = Empty) ->
    case {History, Cluster, cuckoo_filter_nif:size(Ref)} of
        {created, sourced, _} -> {Empty#replica{need = missing}, []};
        {unknown, sourced, _} -> {Empty#replica{extras = shared}, [?NO_VM]};
        {_, united, 0} -> {Empty, []};
        {unknown, united, _} -> {cuckoo_filter_replica:mark(Empty), []}
    end.

-spec log(state()) -> cuckoo_filter_log:log().
log(#member{replica = #replica{log = Log}}) ->
    Log.

-spec filter(state()) -> #cuckoo_filter{}.
filter(#member{replica = #replica{filter = Filter}}) ->
    Filter.

-spec activity(state()) -> activity().
activity(#member{transfer = #copy{donor = Donor, offer = none}}) ->
    {copy, Donor, 0, unknown};
activity(#member{transfer = #copy{donor = Donor, offer = {_, _, Size, _}, offset = Done}}) ->
    {copy, Donor, Done, Size};
activity(#member{transfer = {union, _, _}}) ->
    union;
activity(#member{replica = #replica{fill = #fill{}}}) ->
    source;
activity(#member{transfer = {fetch, _, Pid, _}}) ->
    {replay, Pid};
activity(#member{}) ->
    peers.

-spec handle(event(), Now :: integer(), state()) -> {[effect()], state()}.
handle(Event, Now, Before) ->
    #member{effects = Effects} =
        Member =
        case cuckoo_filter_retention:trim(wake(Now, Before)) of
            Awake when Event =:= tick, Awake#member.phase =/= stopped -> next_tick(tick(age(Awake)));
            Awake -> settle(event(Event, Awake))
        end,
    {lists:reverse(Effects), Member#member{effects = []}}.

%% Notes when the member wakes from a pause. The messages that have waited are then late, even those from a peer
%% whose delay it has never measured. After a whole timeout, its peers no longer wait for it.
-spec wake(integer(), #member{}) -> #member{}.
wake(Now, #member{now = Last, config = #{timeout := Timeout}} = Member) when Now - Last >= Timeout ->
    cuckoo_filter_peers:tick(Member#member{now = Now, woke = Now, is_calm = false, rest = none});
wake(Now, #member{now = Last, config = #{timeout := Timeout}} = Member) when Now - Last > Timeout div 2 ->
    Member#member{now = Now, woke = Now};
wake(Now, Member) ->
    Member#member{now = Now}.

-spec tick(#member{}) -> #member{}.
tick(Member) ->
    case cuckoo_filter_rest:is_resting(Member) of
        true ->
            cuckoo_filter_rest:tick(Member);
        false ->
            Steps = [
                fun forget_how/1,
                fun cuckoo_filter_folding:tick/1,
                fun measure/1,
                fun cuckoo_filter_peers:tick/1,
                fun cuckoo_filter_inbox:tick/1,
                fun cuckoo_filter_donor:tick/1,
                fun cuckoo_filter_catch_up:tick/1,
                fun cuckoo_filter_heartbeat:announce/1,
                fun settle/1
            ],
            cuckoo_filter_rest:start(Member#member.last_id, steps(Member, Steps))
    end.

%% Ticks fall on multiples of the interval, so that all the members on a node wake together.
-spec next_tick(#member{}) -> #member{}.
next_tick(#member{now = Now} = Member) ->
    Beat = cuckoo_filter_state:beat(Member),
    emit({timer, Beat - ((Now rem Beat + Beat) rem Beat), tick}, Member).

-spec event(event(), #member{}) -> #member{}.
event({calls, Calls}, Member) ->
    Requests = [
        #request{from = {caller, From}, call = Call, hashes = Hashes, home = Home, deadline = Deadline}
     || {call, From, Call, Hashes, Home, Deadline} <- Calls
    ],
    cuckoo_filter_commit:call(Requests, Member);
event(_, #member{phase = stopped} = Member) ->
    Member;
event({message, _, _, {heartbeat, _}} = Event, #member{deferred = [_ | _]} = Member) ->
    event(Event, cuckoo_filter_inbox:deliver_deferred(Member));
event({message, Pid, Stamp, Message}, Before) ->
    #member{peers = #{Pid := Known}} = Member = cuckoo_filter_peers:met(Pid, Before),
    {Delay, Peer} = cuckoo_filter_peers:hear(Known, Stamp, Member),
    message(Message, {Stamp, Delay}, Peer, put_peer(Peer, Member));
event(nudge, #member{phase = Phase, peers = Peers} = Before) ->
    {Slow, Member} = cuckoo_filter_commit:nudge(cuckoo_filter_inbox:nudge(Before#member{will_nudge = false})),
    case lists:member(Phase, [leaving, closing]) of
        true -> cuckoo_filter_heartbeat:ping(maps:keys(Peers), Member);
        false -> cuckoo_filter_heartbeat:ping(Slow, Member)
    end;
event(Event, Member) ->
    rare_event(Event, Member#member{is_calm = false}).

-spec rare_event(event(), #member{}) -> #member{}.
rare_event({met, Pid}, Member) ->
    cuckoo_filter_peers:met(Pid, Member);
rare_event({lost, Pid}, Member) ->
    cuckoo_filter_peers:remove(Pid, lost, Member);
rare_event({unanswered, Count}, Member) ->
    Member#member{unanswered = Count};
rare_event({done, Id, _} = Event, #member{transfer = {union, Id, _}} = Member) ->
    when_free(Event, fun cuckoo_filter_catch_up:united/3, Member);
rare_event({done, Id, _} = Event, #member{replica = #replica{fill = #fill{id = Id}}} = Member) ->
    when_free(Event, fun cuckoo_filter_refill:done/3, Member);
rare_event({done, Id, Result}, Member) ->
    cuckoo_filter_donor:exported(Id, Result, Member);
rare_event({refresh, From}, Member) ->
    cuckoo_filter_refill:refresh(From, cuckoo_filter_commit:refresh(<<>>, Member));
rare_event({rebuilt, Filter}, #member{replica = Replica} = Member) ->
    Extras =
        if
            Filter#cuckoo_filter.cluster =:= sourced -> shared;
            true -> own
        end,
    emit(
        collect,
        measure(Member#member{replica = cuckoo_filter_replica:label(Replica#replica{filter = Filter, extras = Extras})})
    );
rare_event({released, State}, Member) ->
    Member#member{released = State};
rare_event({judge, From, Pid, Shape}, Before) ->
    {Verdict, Member} = cuckoo_filter_mismatch:decide(Pid, Shape, Before),
    emit({reply, From, Verdict}, Member);
rare_event({take, From, source}, Member) ->
    cuckoo_filter_refill:fill_for(From, Member);
rare_event({take, From, Filter}, Member) ->
    cuckoo_filter_catch_up:unite_with(From, Filter, Member);
rare_event({leave, MayConnect}, Member) ->
    cuckoo_filter_lifecycle:leave(MayConnect, Member);
rare_event(abort, Member) ->
    cuckoo_filter_commit:abort(Member#member{phase = stopped}).

%% The result of a union or a fill replaces the filter's contents. During a save that is tried again later.
-spec when_free({done, Id, Result}, fun((Id, Result, #member{}) -> #member{}), #member{}) -> #member{}.
when_free({done, Id, Result} = Event, Finish, Member) ->
    case cuckoo_filter_replica:is_free(Member#member.replica) of
        true -> Finish(Id, Result, Member);
        false -> emit({timer, cuckoo_filter_state:nudge(Member), Event}, Member)
    end.

-spec message(message(), {Stamp :: integer(), Delay :: non_neg_integer()}, #peer{}, #member{}) -> #member{}.
message({confirm, Origin, Number, Sent}, _, Peer, #member{replica = #replica{origin = Origin}} = Member) ->
    cuckoo_filter_peers:confirm(Number, Sent, Peer, Member);
message({claimed, Id, Answer}, _, _, Member) ->
    cuckoo_filter_commit:claimed(Id, Answer, Member);
message(
    {write, Write, Glimpsed}, {Stamp, Delay}, #peer{said = #{}} = Peer, #member{config = #{tolerance := Most}} = Member
) when
    Delay =< Most,
    Member#member.now - Member#member.woke > Most div 4 orelse map_get(timing, Member#member.config) =:= undefined
->
    cuckoo_filter_inbox:write(Write#write{time = Member#member.now + Write#write.time}, Glimpsed, Stamp, Peer, Member);
message({claim, Id, Left, Hashes}, {_, Delay}, #peer{pid = Pid}, Member) when Delay =< Left ->
    cuckoo_filter_commit:claim(Pid, Id, Left - Delay, Hashes, Member);
message({Kind, _} = Message, {_, Delay}, Peer, Member) when Kind =:= heartbeat; Kind =:= unchanged ->
    case Delay =< cuckoo_filter_state:timeout(Member) of
        true -> cuckoo_filter_rest:hear(Message, Peer, Member);
        false -> Member
    end;
message(Message, {_, Delay}, Peer, Member) ->
    rare_message(cuckoo_filter_catch_up:with_delay(Message, Delay, Member), Peer, Member#member{is_calm = false}).

-spec rare_message(message(), #peer{}, #member{}) -> #member{}.
rare_message(
    {refused, Origin, Number, Hashes}, #peer{pid = Pid}, #member{replica = #replica{origin = Origin}} = Member
) ->
    cuckoo_filter_commit:refused(Pid, Number, Hashes, Member);
rare_message({fetch, Id, Vector, Bytes}, Peer, Member) ->
    cuckoo_filter_donor:fetch(Peer, Id, Vector, Bytes, Member);
rare_message({replay, Id, Writes}, Peer, Member) ->
    cuckoo_filter_catch_up:replay(Peer, Id, Writes, Member);
rare_message({copy, Id}, #peer{pid = Pid}, Member) ->
    cuckoo_filter_donor:request(Pid, Id, Member);
rare_message({next_piece, Ids, Offset, Size}, #peer{pid = Pid}, Member) ->
    cuckoo_filter_donor:piece(Pid, Ids, Offset, Size, Member);
rare_message(copied, #peer{pid = Pid}, Member) ->
    cuckoo_filter_donor:forget(Pid, Member);
rare_message(goodbye, #peer{pid = Pid}, Member) ->
    cuckoo_filter_peers:remove(Pid, goodbye, Member);
rare_message(Message, #peer{pid = Pid}, Member) ->
    cuckoo_filter_catch_up:copy_message(Pid, Message, Member).

-spec steps(#member{}, [fun((#member{}) -> #member{})]) -> #member{}.
steps(Member, Steps) ->
    lists:foldl(fun(Step, Each) -> Step(Each) end, Member, Steps).

%% Once all are in step, they have logged how this member caught up.
-spec forget_how(#member{}) -> #member{}.
forget_how(#member{is_calm = true} = Member) -> Member#member{how = none};
forget_how(Member) -> Member.

%% Notes what the filter has grown to.
-spec measure(#member{}) -> #member{}.
measure(#member{replica = #replica{filter = #cuckoo_filter{ref = Ref} = Filter}, config = Config} = Member) ->
    #{memory := Memory} = cuckoo_filter_nif:usage(Ref),
    Member#member{
        shape = cuckoo_filter_mismatch:shape(Filter), log_limits = cuckoo_filter_retention:limits(Memory, Config)
    }.

%% No caller waits longer than a timeout, so older writes count as acknowledged even if their origin is gone.
-spec age(#member{}) -> #member{}.
age(#member{ageing = {Since, Ageing}, now = Now} = Member) ->
    case Now - Since >= 2 * cuckoo_filter_state:timeout(Member) of
        true ->
            Old = cuckoo_filter_vector:meet(Ageing, vector(Member)),
            Member#member{
                old = Old, acked = cuckoo_filter_vector:join(Member#member.acked, Old), ageing = {Now, vector(Member)}
            };
        false ->
            Member
    end.

%%% After each event

%% Starts whatever the event has made due, and tells the peers and the callers what has changed.
-spec settle(#member{}) -> #member{}.
settle(#member{is_calm = true} = Member) ->
    Member;
settle(#member{phase = stopped} = Member) ->
    show(Member);
settle(Member) ->
    Steps = [
        fun cuckoo_filter_catch_up:advance/1,
        fun cuckoo_filter_refill:advance/1,
        fun note_progress/1,
        fun cuckoo_filter_standing:update/1,
        fun cuckoo_filter_commit:release/1,
        fun cuckoo_filter_lifecycle:advance/1
    ],
    case steps(Member#member{rest = none}, Steps) of
        #member{phase = stopped} = Stopped -> show(Stopped);
        Next -> show(cuckoo_filter_heartbeat:send_due(Next))
    end.

-spec note_progress(#member{}) -> #member{}.
note_progress(#member{replica = #replica{need = Need}} = Member) ->
    case cuckoo_filter_standing:progress(Member) of
        current when Need =:= none -> cuckoo_filter_state:end_episode(ok, Member#member{failure = none});
        current -> cuckoo_filter_state:end_episode(ok, Member);
        behind -> cuckoo_filter_state:begin_episode(replay, Member);
        _ -> Member
    end.

-spec show(#member{}) -> #member{}.
show(#member{standing = Shown, effects = Effects, replica = #replica{need = Need}} = Member) ->
    #{peers := Peers} = Standing = cuckoo_filter_standing:standing(Member),
    IsCalm =
        Member#member.phase =:= serving andalso Member#member.transfer =:= none andalso Need =:= none andalso
            Member#member.waiting =:= [] andalso Member#member.deferred =:= [] andalso
            map_size(Member#member.blocked) =:= 0 andalso map_get(is_ready, Standing) andalso
            lists:all(fun(Peer) -> is_tuple(Peer) andalso element(1, Peer) =:= in_step end, maps:values(Peers)),
    case Standing of
        Shown -> Member#member{is_calm = IsCalm};
        %% It is the first effect, so that callers see a change before they get an answer that follows from it.
        _ -> Member#member{standing = Standing, is_calm = IsCalm, effects = Effects ++ [{standing, Standing}]}
    end.
