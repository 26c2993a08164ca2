%% A member's own writes, from the caller to the answer.
%%
%% Calls that arrive together become one numbered write. The member applies it, sends it to every peer, and answers the
%% callers when each *awaited* peer has confirmed it. A peer that has not by the callers' deadline is too slow.
%%
%% Only so many hashes may wait for confirmation. Later calls stay in the queue, which bounds what a busy connection has
%% to hold. An `add_new' whose home is another member goes to `cuckoo_filter_claims'.
-module(cuckoo_filter_commit).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([new/1, handle/4, is_idle/1]).

-export_type([commit/0, event/0]).

%% The most hashes in one write, unless a single call has more.
-define(MOST_HASHES, 4096).
%% Calls gather while the previous write is on its way, but for no more than this many milliseconds.
-define(GATHERING, 2).
-define(NO_ROOM_RESULT, {error, not_enough_space}).

%% A write that peers have yet to confirm.
-record(pending, {write :: #write{}, awaiting :: [pid()], done :: done(), refused = [] :: [hash()]}).

-record(commit, {
    config :: cuckoo_filter_message:config(),
    %% The lists have the newest first.
    queued = [] :: [#call{}],
    pending = [] :: [#pending{}],
    claims :: cuckoo_filter_claims:claims(),
    %% The rest is set only during `handle/4'.
    context :: context() | undefined,
    replica :: cuckoo_filter_replica:replica() | undefined,
    effects = [] :: cuckoo_filter_message:effects()
}).

-opaque commit() :: #commit{}.
-type event() ::
    {calls, [#call{}]}
    %% An add that no caller waits for.
    | {add, [hash()]}
    | {refresh, Lost :: binary()}
    | {confirmed, pid(), Number :: non_neg_integer()}
    | {refused, pid(), Number :: pos_integer(), [hash()]}
    | {claimed, Id :: pos_integer(), cuckoo_filter_message:answer(), IsSteady :: boolean()}
    %% Fewer peers may be awaited now.
    | release
    | nudge
    | abort.
%% The peers that get its writes are the awaited ones and the others.
-type context() :: {Now :: integer(), {Awaited :: [pid()], Others :: [pid()]}}.
%% Calls, each with its results.
-type done() :: [{#call{}, [cuckoo_filter_nif:result()]}].
-type hash() :: cuckoo_filter:hash().

-spec new(cuckoo_filter_message:config()) -> commit().
new(#{step := Step} = Config) ->
    #commit{config = Config, claims = cuckoo_filter_claims:new(Step)}.

-spec is_idle(commit()) -> boolean().
is_idle(#commit{queued = Queued, pending = Pending, claims = Claims}) ->
    Queued =:= [] andalso Pending =:= [] andalso cuckoo_filter_claims:is_idle(Claims).

-spec handle(event(), context(), Replica, commit()) -> {cuckoo_filter_message:effects(), Replica, commit()} when
    Replica :: cuckoo_filter_replica:replica().
handle(Event, Context, Replica, Commit) ->
    Done = event(Event, Commit#commit{context = Context, replica = Replica}),
    {lists:reverse(Done#commit.effects), Done#commit.replica, Done#commit{replica = undefined, effects = []}}.

-spec event(event(), commit()) -> commit().
event({calls, Calls}, #commit{queued = Queued, claims = Claims} = Commit) ->
    flush(queue(Calls, Queued, Claims, Commit));
event({add, Hashes}, Commit) ->
    add(Hashes, Commit);
event({refresh, Lost}, Commit) ->
    issue(refresh, Lost, [], emit([{signal, {refreshed, Lost}}], Commit));
event({confirmed, Pid, Number}, Commit) ->
    stop_waiting([Pid], Number, Commit);
event({refused, Pid, Number, Hashes}, Commit) ->
    refused(Pid, Number, Hashes, Commit);
event({claimed, Id, Answer, true}, #commit{claims = Claims} = Commit) ->
    flush(end_claims(cuckoo_filter_claims:answered(Id, Answer, steady, Claims), Commit));
event({claimed, Id, Answer, false}, #commit{claims = Claims, replica = Replica} = Commit) ->
    flush(end_claims(cuckoo_filter_claims:answered(Id, Answer, Replica, Claims), Commit));
event(release, Commit) ->
    release(Commit);
event(nudge, Commit) ->
    nudge(Commit);
event(abort, Commit) ->
    abort(Commit).

-spec emit(cuckoo_filter_message:effects(), commit()) -> commit().
emit(New, #commit{effects = Effects} = Commit) ->
    Commit#commit{effects = lists:reverse(New, Effects)}.

%%% From the calls to a write

%% A caller whose home is not awaited had an old view, and picks again.
-spec queue([#call{}], Here :: [#call{}], cuckoo_filter_claims:claims(), commit()) -> commit().
queue([#call{home = here} = Call | Calls], Here, Claims, Commit) ->
    queue(Calls, [Call | Here], Claims, Commit);
queue([#call{home = Home} = Call | Calls], Here, Claims, #commit{context = {_, {Awaited, _}}} = Commit) ->
    case lists:member(Home, Awaited) of
        true -> queue(Calls, Here, cuckoo_filter_claims:queue(Call, Claims), Commit);
        false -> queue(Calls, Here, Claims, emit([cuckoo_filter_hashes:answer(Call, again)], Commit))
    end;
queue([], Here, Claims, Commit) ->
    Commit#commit{queued = Here, claims = Claims}.

%% Sends what has gathered. The claims go first, because they have the longer way.
-spec flush(commit()) -> commit().
flush(#commit{queued = Queued, context = {Now, _}} = Before) ->
    {Sent, Claims} = cuckoo_filter_claims:send(Now, Before#commit.replica, Before#commit.claims),
    case Queued =:= [] orelse is_gathering(Before) orelse is_window_full(Before) of
        true ->
            emit(Sent, Before#commit{claims = Claims});
        false ->
            {Calls, Held} = cuckoo_filter_claims:hold_rivals(Queued, Claims),
            commit(Calls, emit(Sent, Before#commit{queued = [], claims = Held}))
    end.

-spec is_gathering(commit()) -> boolean().
is_gathering(#commit{pending = [#pending{write = #write{time = Time}} | _], context = {Now, _}}) ->
    Now - Time < ?GATHERING;
is_gathering(#commit{pending = []}) ->
    false.

-spec is_window_full(commit()) -> boolean().
is_window_full(#commit{pending = Pending, config = #{window := Window}}) ->
    lists:sum([byte_size(Hashes) || #pending{write = #write{hashes = Hashes}} <- Pending]) >= 8 * Window.

%% Calls of one kind that follow each other share a write.
-spec commit([#call{}], commit()) -> commit().
commit([], Commit) ->
    Commit;
commit([First | _] = Calls, #commit{replica = Replica} = Before) ->
    Kind = kind(First),
    {Batch, Later} = take(Kind, Calls, 0, []),
    Commit =
        case Kind =/= clear orelse cuckoo_filter_replica:is_free(Replica) of
            true -> issue_changes(Kind, write(Batch, Replica), Before);
            false -> postpone(Batch, Before)
        end,
    case Later =/= [] andalso is_window_full(Commit) of
        true -> Commit#commit{queued = lists:reverse(Later)};
        false -> commit(Later, Commit)
    end.

-spec kind(#call{}) -> add | delete | clear.
kind(#call{function = add_new}) -> add;
kind(#call{function = Function}) -> Function.

-spec take(add | delete | clear, [#call{}], non_neg_integer(), [#call{}]) -> {[#call{}], [#call{}]}.
take(Kind, [#call{hashes = Hashes} = Call | Calls] = All, Count, Taken) when Count < ?MOST_HASHES ->
    case kind(Call) of
        Kind -> take(Kind, Calls, Count + length(Hashes), [Call | Taken]);
        _ -> {lists:reverse(Taken), All}
    end;
take(_, Later, _, Taken) ->
    {lists:reverse(Taken), Later}.

%% A clear waits for a save, and other writes pass it meanwhile. Its timeout starts anew.
-spec postpone(Clears :: [#call{}], commit()) -> commit().
postpone(Clears, #commit{context = {Now, _}, config = #{step := Step, timeout := Timeout}} = Commit) ->
    emit([{timer, Step, {calls, [Clear#call{deadline = Now + Step + Timeout} || Clear <- Clears]}}], Commit).

%% Consecutive calls of the same function reach the filter as one batch.
-spec write([#call{}], cuckoo_filter_replica:replica()) -> done().
write([], _) ->
    [];
write([#call{function = Function} | _] = Calls, Replica) ->
    {Alike, Later} = lists:splitwith(fun(Call) -> Call#call.function =:= Function end, Calls),
    Results = cuckoo_filter_replica:write(Function, cuckoo_filter_hashes:of_calls(Alike), Replica),
    Done =
        case Function =:= add andalso lists:member(?NO_ROOM_RESULT, Results) of
            true -> retry(cuckoo_filter_hashes:share_out(Alike, Results), Replica);
            false -> cuckoo_filter_hashes:share_out(Alike, Results)
        end,
    Done ++ write(Later, Replica).

%% A batch of adds ends at its first refusal. The calls after that one get a try of their own.
-spec retry(done(), cuckoo_filter_replica:replica()) -> done().
retry(Done, Replica) ->
    {Stored, [Refused | Untried]} = lists:splitwith(fun({_, Own}) -> not lists:member(?NO_ROOM_RESULT, Own) end, Done),
    Stored ++ [Refused | [{Call, cuckoo_filter_replica:write(add, Call#call.hashes, Replica)} || {Call, _} <- Untried]].

%% A delete is sent even if it found nothing here, because a source may have given that element to the others.
-spec issue_changes(add | delete | clear, done(), commit()) -> commit().
issue_changes(add, Done, Commit) ->
    case
        <<
            <<Hash:64>>
         || {#call{hashes = Hashes}, Results} <- Done, Hash <- cuckoo_filter_hashes:with(ok, Hashes, Results)
        >>
    of
        <<>> -> conclude(Done, [], Commit);
        Stored -> issue(add, Stored, Done, Commit)
    end;
issue_changes(Kind, Done, Commit) ->
    issue(Kind, <<<<Hash:64>> || {#call{hashes = Hashes}, _} <- Done, Hash <- Hashes>>, Done, Commit).

-spec add([hash()], commit()) -> commit().
add([], Commit) ->
    Commit;
add(Hashes, #commit{replica = Replica} = Commit) ->
    case cuckoo_filter_hashes:with(ok, Hashes, cuckoo_filter_replica:write(add, Hashes, Replica)) of
        [] -> Commit;
        Stored -> issue(add, cuckoo_filter_hashes:pack(Stored), [], Commit)
    end.

%% Numbers and sends a change that the filter already has.
-spec issue(add | delete | clear | refresh, binary(), done(), commit()) -> commit().
issue(Kind, Hashes, Done, #commit{context = {Now, {Awaited, Others}}, pending = Earlier} = Before) ->
    {Write, Replica} = cuckoo_filter_replica:record(Kind, Hashes, Now, Before#commit.replica),
    Message = {write, Write#write{time = 0}, none},
    Sends = [{send, Pid, Message} || Pid <- Awaited] ++ [{send_if_idle, Pid, Message} || Pid <- Others],
    Pending = #pending{write = Write, awaiting = Awaited, done = Done},
    case Awaited =:= [] andalso Earlier =:= [] of
        true -> finish(Pending, emit(Sends, Before#commit{replica = Replica}));
        false -> emit(Sends ++ [{signal, nudge}], Before#commit{replica = Replica, pending = [Pending | Earlier]})
    end.

%%% From the write to the answers

%% The writes up to this number no longer wait for these peers. Writes are answered in their order.
-spec stop_waiting([pid()], non_neg_integer() | infinity, commit()) -> commit().
stop_waiting(_, _, #commit{pending = []} = Commit) ->
    Commit;
stop_waiting(Pids, Number, #commit{pending = Pending} = Commit) ->
    flush(finish_oldest([without(Pids, Number, Each) || Each <- lists:reverse(Pending)], Commit)).

-spec without([pid()], non_neg_integer() | infinity, #pending{}) -> #pending{}.
without(_, Number, #pending{write = #write{number = Later}} = Pending) when Later > Number -> Pending;
without(Pids, _, #pending{awaiting = Awaiting} = Pending) -> Pending#pending{awaiting = Awaiting -- Pids}.

%% The list has the oldest first.
-spec finish_oldest([#pending{}], commit()) -> commit().
finish_oldest([#pending{awaiting = []} = Done | Later], Commit) -> finish_oldest(Later, finish(Done, Commit));
finish_oldest(Open, Commit) -> Commit#commit{pending = lists:reverse(Open)}.

%% Acknowledges a write. A delete also acknowledges every write that it had seen. Otherwise a fill could count
%% the delete but not an add that it removed, and a replay would bring that add back.
-spec finish(#pending{}, commit()) -> commit().
finish(#pending{write = #write{origin = Origin, number = Number, seen = Seen}} = Pending, Commit) ->
    emit(
        [{signal, {acknowledged, Seen#{Origin => Number}}}],
        conclude(Pending#pending.done, Pending#pending.refused, Commit)
    ).

-spec conclude(done(), Refused :: [hash()], commit()) -> commit().
conclude(Done, [], Commit) ->
    emit([cuckoo_filter_hashes:answer(Call, {ok, Results}) || {Call, Results} <- Done], Commit);
conclude(Done, Hashes, Commit) ->
    Refused = maps:from_keys(Hashes, ?NO_ROOM_RESULT),
    Amend = fun(Hash, Result) -> maps:get(Hash, Refused, Result) end,
    conclude([{Call, lists:zipwith(Amend, Call#call.hashes, Results)} || {Call, Results} <- Done], [], Commit).

%% A peer has no room for some hashes. If their callers are still waiting, they are refused, and the
%% peer gets the write without them. Otherwise it is too late, and the peer will take a copy.
-spec refused(pid(), pos_integer(), [hash()], commit()) -> commit().
refused(Pid, Number, Hashes, #commit{pending = Pending, context = {Now, _}} = Commit) ->
    IsOther = fun(#pending{write = Write, awaiting = Awaiting}) ->
        Write#write.number =/= Number orelse not lists:member(Pid, Awaiting)
    end,
    case lists:splitwith(IsOther, Pending) of
        {Newer, [#pending{write = Write, refused = Earlier, done = [_ | _]} = Found | Older]} ->
            Refused = maps:from_keys(Hashes ++ Earlier, []),
            Rest = <<<<Hash:64>> || <<Hash:64>> <= Write#write.hashes, not is_map_key(Hash, Refused)>>,
            Amended = {write, Write#write{hashes = Rest, time = Write#write.time - Now}, none},
            Noted = Newer ++ [Found#pending{refused = maps:keys(Refused)} | Older],
            emit([{send, Pid, Amended}], Commit#commit{pending = Noted});
        _ ->
            Commit
    end.

-spec end_claims({cuckoo_filter_message:effects(), [hash()], cuckoo_filter_claims:claims()}, commit()) -> commit().
end_claims({Answers, Won, Claims}, Commit) ->
    add(Won, emit(Answers, Commit#commit{claims = Claims})).

%% Stops waiting for the peers that are no longer awaited.
-spec release(commit()) -> commit().
release(#commit{context = {_, {Awaited, _}}, claims = Claims, pending = Pending} = Commit) ->
    Dropped = [Pid || #pending{awaiting = Pids} <- Pending, Pid <- Pids -- Awaited],
    stop_waiting(lists:usort(Dropped), infinity, end_claims(cuckoo_filter_claims:keep_homes(Awaited, Claims), Commit)).

%% Stops waiting for the peers that would make a caller miss its deadline. A call in the queue still needs a step for
%% its own write, and a claim one more. Peers that are only slow get a reminder, because they may have missed a write.
-spec nudge(commit()) -> commit().
nudge(#commit{context = {Now, {Awaited, Others}}, config = #{step := Step, timeout := Timeout}} = Before) ->
    IsQueueDue = cuckoo_filter_hashes:are_due(Before#commit.queued, Now + 2 * Step),
    TooSlow = awaiting(Before, fun(Waited, Calls) ->
        IsQueueDue orelse cuckoo_filter_hashes:are_due(Calls, Now + Step) orelse Waited >= Timeout
    end),
    Fewer = Before#commit{context = {Now, {Awaited -- TooSlow, TooSlow ++ Others}}},
    Told = emit([{signal, {too_slow, TooSlow}}], Fewer),
    Commit = flush(release(end_claims(cuckoo_filter_claims:give_up(Now + 3 * Step, Told#commit.claims), Told))),
    Slow = awaiting(Commit, fun(Waited, _) -> Waited >= Step end),
    emit([{signal, {ping, Slow}} | [{signal, nudge} || not is_idle(Commit)]], Commit).

%% The peers that some of the pending writes wait for.
-spec awaiting(commit(), fun((Waited :: integer(), [#call{}]) -> boolean())) -> [pid()].
awaiting(#commit{pending = Pending, context = {Now, _}}, Which) ->
    lists:usort([
        Pid
     || #pending{write = #write{time = Time}, awaiting = Awaiting, done = Done} <- Pending,
        Which(Now - Time, [Call || {Call, _} <- Done]),
        Pid <- Awaiting
    ]).

%% The member is about to exit. Its callers make their writes again. Those of `add_new' and `delete' could not find out
%% then whether the element had been there, so they are told now.
-spec abort(commit()) -> commit().
abort(#commit{pending = Pending, claims = Claims, queued = Queued} = Commit) ->
    Verdicts = [
        {reply, From, {decided, Results}}
     || #pending{done = Done} <- Pending,
        {#call{from = From, function = Function} = Call, Results} <- Done,
        Function =:= add_new orelse Function =:= delete,
        cuckoo_filter_hashes:is_local(Call)
    ],
    Told = emit(Verdicts ++ cuckoo_filter_hashes:answer_all(Queued, gone), Commit#commit{pending = [], queued = []}),
    end_claims(cuckoo_filter_claims:keep_homes([], Claims), Told).
