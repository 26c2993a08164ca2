%% A member's own writes, from the caller to the answer.
%%
%% Calls that arrive together become one numbered write. The member applies it, sends it to every
%% peer, and answers the callers when each *awaited* peer has confirmed it. A peer that has not by the
%% callers' deadline is no longer awaited, and so is out of step until it has caught up.
%%
%% Only so many hashes may wait for confirmation. Later calls stay in the queue, which bounds what a busy
%% connection has to hold.
%%
%% An `add_new' is decided by the *home* of its hash, which makes it one of its own writes. The caller
%% picks the home, and this member sends it there as a *claim*. A hash is in one claim at a time, and only
%% while the filter lacks it. So this node's callers have at most one winner, whatever becomes of the home.
-module(cuckoo_filter_commit).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([call/2, nudge/1, add_again/2, delete_again/2, refresh/2, confirmed/2, refused/4, release/1]).
-export([claim/5, claimed/3, firsts/1, is_idle/1, abort/1]).

-import(cuckoo_filter_state, [emit_all/2, send/3, nudge_later/1, put_peer/2, peers/1]).

%% The most hashes in one write, unless a single call has more.
-define(MOST_HASHES, 4096).
%% Calls gather while the previous write is on its way, but for no more than this many milliseconds.
-define(GATHERING, 2).
-define(NO_ROOM_RESULT, {error, not_enough_space}).

%% `decided' gives the verdicts of an `add_new', whose winners the caller must still add.
-type answer() :: {ok | decided, [cuckoo_filter_nif:result()]} | again | gone.
%% Calls, each with its results.
-type done() :: [{#request{}, [cuckoo_filter_nif:result()]}].

%% Queues calls for their homes, and sends those that need not wait.
-spec call([#request{}], #member{}) -> #member{}.
call(Requests, #member{phase = Phase} = Member) when Phase =:= closing; Phase =:= stopped ->
    answer_all(Requests, gone, Member);
call(Requests, #member{queued = Queued} = Member) ->
    Homes = homes(Member),
    Stale = [Request || #request{home = Home} = Request <- Requests, not lists:member(Home, Homes)],
    Queue = fun(Home, Lanes) ->
        case queue(Home, Requests, maps:get(Home, Lanes, [])) of
            [] -> Lanes;
            Lane -> Lanes#{Home => Lane}
        end
    end,
    flush(answer_all(Stale, again, Member#member{queued = lists:foldl(Queue, Queued, Homes)})).

%% This member, and the peers that are awaited.
-spec homes(#member{}) -> [here | pid()].
homes(Member) ->
    [here | [Pid || #peer{pid = Pid, awaited = Since} <- peers(Member), Since =/= false]].

%% Puts the requests for one home in its lane, which has the newest first.
-spec queue(here | pid(), [#request{}], [#request{}]) -> [#request{}].
queue(_, [], Lane) -> Lane;
queue(Home, [#request{home = Home} = Request | Requests], Lane) -> queue(Home, Requests, [Request | Lane]);
queue(Home, [_ | Requests], Lane) -> queue(Home, Requests, Lane).

%% Sends what has gathered.
-spec flush(#member{}) -> #member{}.
flush(#member{queued = Queued} = Member) when map_size(Queued) =:= 0 ->
    Member;
flush(#member{queued = Queued} = Member) ->
    maps:fold(fun flush/3, Member, Queued).

-spec flush(here | pid(), [#request{}], #member{}) -> #member{}.
flush(Lane, Requests, #member{queued = Queued} = Member) ->
    case is_gathering(Lane, Member) orelse (Lane =:= here andalso is_window_full(Member)) of
        true ->
            Member;
        false ->
            case hold_rivals(Requests, [], Member#member{queued = maps:remove(Lane, Queued)}) of
                {Free, Taken} when Lane =:= here -> commit(Free, Taken);
                {Free, Taken} -> send_claim(Lane, Free, Taken)
            end
    end.

-spec is_gathering(here | pid(), #member{}) -> boolean().
is_gathering(here, #member{pending = [#pending{write = #write{time = Time}} | _], now = Now}) ->
    Now - Time < ?GATHERING;
is_gathering(Home, #member{claims = Claims, now = Now}) ->
    case lists:keyfind(Home, #claim.home, Claims) of
        #claim{sent = Sent} -> Now - Sent < ?GATHERING;
        false -> false
    end.

-spec is_window_full(#member{}) -> boolean().
is_window_full(#member{pending = []}) ->
    false;
is_window_full(#member{pending = Pending, config = #{window := Window}}) ->
    lists:sum([byte_size(Hashes) || #pending{write = #write{hashes = Hashes}} <- Pending]) >= 8 * Window.

%% Calls of one kind that follow each other share a write.
-spec commit([#request{}], #member{}) -> #member{}.
commit([], Member) ->
    Member;
commit([First | _] = Requests, Before) ->
    Kind = kind(First),
    {Batch, Later} = take(Kind, Requests, 0, []),
    #member{queued = Queued} = Member = commit(Kind, Batch, Before),
    case Later =/= [] andalso is_window_full(Member) of
        true -> Member#member{queued = Queued#{here => lists:reverse(Later)}};
        false -> commit(Later, Member)
    end.

-spec commit(add | delete | clear, [#request{}], #member{}) -> #member{}.
commit(Kind, Batch, #member{replica = Replica} = Member) ->
    case Kind =/= clear orelse cuckoo_filter_replica:is_free(Replica) of
        true ->
            Done = write(Batch, Replica),
            case {Kind, cuckoo_filter_replica:pack(changed(Done))} of
                {add, <<>>} -> conclude(Done, [], Member);
                {add, Hashes} -> issue(add, Hashes, Done, none, Member);
                {_, Hashes} -> issue(Kind, Hashes, Done, Member#member.glimpsed, Member)
            end;
        false ->
            postpone(Batch, Member)
    end.

%% A clear waits for a save, and other writes pass it meanwhile. Its timeout starts anew.
-spec postpone(Clears :: [#request{}], #member{}) -> #member{}.
postpone(Clears, #member{now = Now} = Member) ->
    Delay = cuckoo_filter_state:nudge(Member),
    Deadline = Now + Delay + cuckoo_filter_state:timeout(Member),
    Calls = [{call, From, clear, [], here, Deadline} || #request{from = {caller, From}} <- Clears],
    cuckoo_filter_state:emit({timer, Delay, {calls, Calls}}, Member).

%% Consecutive calls of the same function reach the filter as one batch.
-spec write([#request{}], #replica{}) -> done().
write([], _) ->
    [];
write([#request{call = Call} | _] = Requests, Replica) ->
    {Alike, Later} = lists:splitwith(fun(Request) -> Request#request.call =:= Call end, Requests),
    Results = cuckoo_filter_replica:write(Call, hashes(Alike), Replica),
    Done =
        case Call =:= add andalso lists:member(?NO_ROOM_RESULT, Results) of
            true -> retry(share_out(Alike, Results), Replica);
            false -> share_out(Alike, Results)
        end,
    Done ++ write(Later, Replica).

%% A batch of adds ends at its first refusal. The calls after that one get a try of their own.
-spec retry(done(), #replica{}) -> done().
retry(Done, Replica) ->
    {Stored, [Refused | Untried]} = lists:splitwith(fun({_, Own}) -> not lists:member(?NO_ROOM_RESULT, Own) end, Done),
    Stored ++ [Refused | [{Each, cuckoo_filter_replica:write(add, hashes([Each]), Replica)} || {Each, _} <- Untried]].

-spec hashes([#request{}]) -> [cuckoo_filter:hash()].
hashes(Requests) ->
    [Hash || #request{hashes = Hashes} <- Requests, Hash <- Hashes].

%% Gives each call its part of the results.
-spec share_out([#request{}], [Result]) -> [{#request{}, [Result]}].
share_out([Request], Results) ->
    [{Request, Results}];
share_out([#request{hashes = [_]} = Request | Requests], [Result | Results]) ->
    [{Request, [Result]} | share_out(Requests, Results)];
share_out([#request{hashes = Hashes} = Request | Requests], Results) ->
    {Own, Rest} = lists:split(length(Hashes), Results),
    [{Request, Own} | share_out(Requests, Rest)].

-spec kind(#request{}) -> add | delete | clear.
kind(#request{call = add_new}) -> add;
kind(#request{call = Call}) -> Call.

-spec take(add | delete | clear, [#request{}], non_neg_integer(), [#request{}]) -> {[#request{}], [#request{}]}.
take(Kind, [#request{hashes = Hashes} = Request | Requests] = All, Count, Taken) when Count < ?MOST_HASHES ->
    case kind(Request) of
        Kind -> take(Kind, Requests, Count + length(Hashes), [Request | Taken]);
        _ -> {lists:reverse(Taken), All}
    end;
take(_, Later, _, Taken) ->
    {lists:reverse(Taken), Later}.

%% Returns the hashes to send. A delete is sent even if it found nothing here, because a source may have given
%% that element to the others.
-spec changed(done()) -> [cuckoo_filter:hash()].
changed([]) -> [];
changed([{#request{call = delete, hashes = Hashes}, _} | Done]) -> Hashes ++ changed(Done);
changed([{#request{hashes = Hashes}, Results} | Done]) -> stored(Hashes, Results, changed(Done)).

-spec stored([cuckoo_filter:hash()], [cuckoo_filter_nif:result()], [cuckoo_filter:hash()]) -> [cuckoo_filter:hash()].
stored([], [], Tail) -> Tail;
stored([Hash | Hashes], [ok | Results], Tail) -> [Hash | stored(Hashes, Results, Tail)];
stored([_ | Hashes], [_ | Results], Tail) -> stored(Hashes, Results, Tail).

%% `add_again/2', `delete_again/2' and `refresh/2' make writes that no caller waits for.
-spec add_again([cuckoo_filter:hash()], #member{}) -> #member{}.
add_again(Hashes, #member{replica = Replica} = Member) ->
    case stored(Hashes, cuckoo_filter_replica:write(add, Hashes, Replica), []) of
        [] -> Member;
        Stored -> issue(add, cuckoo_filter_replica:pack(Stored), [], none, Member)
    end.

-spec delete_again([cuckoo_filter:hash()], #member{}) -> #member{}.
delete_again(Hashes, #member{replica = Replica} = Member) ->
    _ = cuckoo_filter_replica:write(delete, Hashes, Replica),
    issue(delete, cuckoo_filter_replica:pack(Hashes), [], none, Member).

-spec refresh(Lost :: binary(), #member{}) -> #member{}.
refresh(Lost, Member) ->
    Demands = cuckoo_filter_refill:demands([Lost], Member),
    issue(refresh, Lost, [], none, Member#member{demands = Demands}).

%% Numbers and sends a change that the filter already has. `Glimpsed' is for `cuckoo_filter_inbox'.
-spec issue(add | delete | clear | refresh, binary(), done(), cuckoo_filter_vector:vector() | none, #member{}) ->
    #member{}.
issue(Kind, Hashes, Requests, Glimpsed, #member{replica = Replica, now = Now} = Before) ->
    {Write, Recorded} = cuckoo_filter_replica:record(Kind, Hashes, Now, Replica),
    Member = Before#member{replica = Recorded},
    Message = {write, Write#write{time = 0}, Glimpsed},
    Hearing = [Peer || #peer{said = Said, is_silent = false} = Peer <- peers(Member), Said =/= none],
    Send = fun
        (#peer{pid = Pid, awaited = false}) -> {send_if_idle, Pid, Message};
        (#peer{pid = Pid}) -> {send, Pid, Message}
    end,
    Sent = emit_all(lists:map(Send, Hearing), Member),
    Awaiting = [Pid || #peer{pid = Pid, awaited = Since} <- Hearing, Since =/= false],
    Pending = #pending{write = Write, awaiting = Awaiting, requests = Requests},
    case {Awaiting, Sent#member.pending} of
        {[], []} -> finish(Pending, Sent);
        {_, Earlier} -> nudge_later(Sent#member{pending = [Pending | Earlier]})
    end.

%%% The peers' answers

%% Call this after a peer has said which of this member's writes it has.
-spec confirmed(#peer{}, #member{}) -> #member{}.
confirmed(#peer{pid = Pid, confirmed = Number}, Member) ->
    stop_waiting([Pid], Number, Member).

%% Stops waiting for the peers that are no longer awaited.
-spec release(#member{}) -> #member{}.
release(#member{claims = Claims, queued = Queued} = Member) ->
    Awaited = homes(Member),
    {Kept, Lost} = lists:partition(fun(#claim{home = Home}) -> lists:member(Home, Awaited) end, Claims),
    Unsent = lists:append(maps:values(maps:without(Awaited, Queued))),
    Rest = answer_all(Unsent, again, give_up(Lost, Member#member{claims = Kept, queued = maps:with(Awaited, Queued)})),
    Dropped = [Pid || #pending{awaiting = Pids} <- Rest#member.pending, Pid <- Pids, not lists:member(Pid, Awaited)],
    stop_waiting(Dropped, cuckoo_filter_state:own_number(Rest), Rest).

%% The writes up to this number no longer wait for these peers.
-spec stop_waiting([pid()], non_neg_integer(), #member{}) -> #member{}.
stop_waiting(_, _, #member{pending = []} = Member) ->
    Member;
stop_waiting(Pids, Number, #member{pending = Pending} = Member) ->
    flush(finish_oldest([without(Pids, Number, Each) || Each <- lists:reverse(Pending)], Member)).

-spec without([pid()], non_neg_integer(), #pending{}) -> #pending{}.
without(_, Number, #pending{write = #write{number = Later}} = Pending) when Later > Number -> Pending;
without(Pids, _, #pending{awaiting = Awaiting} = Pending) -> Pending#pending{awaiting = Awaiting -- Pids}.

%% Writes are answered in their order. The list has the oldest first.
-spec finish_oldest([#pending{}], #member{}) -> #member{}.
finish_oldest([#pending{awaiting = []} = Done | Later], Member) -> finish_oldest(Later, finish(Done, Member));
finish_oldest(Open, Member) -> Member#member{pending = lists:reverse(Open)}.

%% A peer has no room for some hashes. If their callers are still waiting, they are refused, and the
%% peer gets the write without them. Otherwise it is too late, and the peer will take a copy.
-spec refused(pid(), pos_integer(), [cuckoo_filter:hash()], #member{}) -> #member{}.
refused(Pid, Number, Hashes, #member{pending = Pending, now = Now} = Member) ->
    IsWaiting = fun(#pending{write = Write, awaiting = Awaiting}) ->
        Write#write.number =:= Number andalso lists:member(Pid, Awaiting)
    end,
    case lists:splitwith(fun(Each) -> not IsWaiting(Each) end, Pending) of
        {Newer, [#pending{write = Write, refused = Earlier, requests = [_ | _]} = Found | Older]} ->
            Refused = maps:from_keys(Hashes ++ Earlier, []),
            Rest = <<<<Hash:64>> || <<Hash:64>> <= Write#write.hashes, not is_map_key(Hash, Refused)>>,
            Amended = Write#write{hashes = Rest, time = Write#write.time - Now},
            send(Pid, {write, Amended, none}, Member#member{
                pending = Newer ++ [Found#pending{refused = maps:keys(Refused)} | Older]
            });
        _ ->
            Member
    end.

%% Acknowledges a write. A delete also acknowledges every write that it had seen. Otherwise a fill could count
%% the delete but not an add that it removed, and a replay would bring that add back.
-spec finish(#pending{}, #member{}) -> #member{}.
finish(#pending{write = Write, requests = Requests, refused = Refused}, #member{acked = Acked} = Member) ->
    #write{origin = Origin, number = Number, seen = Seen} = Write,
    conclude(Requests, Refused, Member#member{acked = (cuckoo_filter_vector:join(Acked, Seen))#{Origin => Number}}).

-spec conclude(done(), [cuckoo_filter:hash()], #member{}) -> #member{}.
conclude(Requests, [], Member) ->
    emit_all([answer(Request, {ok, Results}) || {Request, Results} <- Requests], Member);
conclude(Requests, Hashes, Member) ->
    Refused = maps:from_keys(Hashes, ?NO_ROOM_RESULT),
    Amend = fun(Hash, Result) -> maps:get(Hash, Refused, Result) end,
    conclude(
        [{Request, lists:zipwith(Amend, Request#request.hashes, Results)} || {Request, Results} <- Requests], [], Member
    ).

%% Stops waiting for the peers that would make a caller miss its deadline. Returns the other peers that are slow
%% to confirm, because they may have missed a write and need a reminder.
-spec nudge(#member{}) -> {[pid()], #member{}}.
nudge(#member{now = Now, pending = Pending, claims = Claims, queued = Queued} = Member) ->
    Step = cuckoo_filter_state:nudge(Member),
    IsDue = fun(Requests, Steps) ->
        lists:any(fun(#request{deadline = Deadline}) -> Deadline < Now + Steps * Step end, Requests)
    end,
    %% A call in the queue still needs a step for its own write.
    IsQueueDue = IsDue(maps:get(here, Queued, []), 2),
    TooSlow = [
        Pid
     || #pending{write = #write{time = Time}, awaiting = Awaiting, requests = Requests} <- Pending,
        IsQueueDue orelse IsDue([Request || {Request, _} <- Requests], 1) orelse
            Now - Time >= cuckoo_filter_state:timeout(Member),
        Pid <- Awaiting
    ],
    Drop = fun(Pid, #member{peers = Peers} = Each) ->
        put_peer((map_get(Pid, Peers))#peer{awaited = false, is_too_slow = true}, Each)
    end,
    %% A claim ends sooner still, which leaves its callers time for a write of their own.
    {Lost, Kept} = lists:partition(fun(#claim{requests = Own, rivals = Rivals}) -> IsDue(Own ++ Rivals, 3) end, Claims),
    Next = flush(release(give_up(Lost, lists:foldl(Drop, Member#member{claims = Kept}, lists:usort(TooSlow))))),
    Slow = [
        Pid
     || #pending{write = #write{time = Time}, awaiting = Awaiting} <- Next#member.pending,
        Now - Time >= Step,
        Pid <- Awaiting
    ],
    case is_idle(Next) of
        true -> {[], Next};
        false -> {lists:usort(Slow), nudge_later(Next)}
    end.

-spec is_idle(#member{}) -> boolean().
is_idle(#member{queued = Queued, pending = Pending, claims = Claims}) ->
    map_size(Queued) =:= 0 andalso Pending =:= [] andalso Claims =:= [].

%% The member is about to exit. The callers of `add_new' could not find out later whether they had won, so they are
%% told now. All others make their writes again.
-spec abort(#member{}) -> #member{}.
abort(#member{pending = Pending, claims = Claims, queued = Queued} = Member) ->
    Verdicts = [
        answer(Request, {decided, Results})
     || #pending{requests = Done} <- Pending, {#request{from = {caller, _}, call = add_new} = Request, Results} <- Done
    ],
    Told = answer_all(lists:append(maps:values(Queued)), gone, emit_all(Verdicts, Member)),
    give_up(Claims, Told#member{pending = [], claims = [], queued = #{}}).

%%% Claims

%% Takes a lane, which has the newest call first. Returns its calls, oldest first, apart from those of this node
%% for a hash that is in a claim. Those wait for that claim to end.
-spec hold_rivals([#request{}], [#request{}], #member{}) -> {[#request{}], #member{}}.
hold_rivals(Requests, Free, #member{claims = Claims} = Member) when Claims =:= []; Requests =:= [] ->
    {lists:reverse(Requests, Free), Member};
hold_rivals([#request{from = {caller, _}, call = add_new, hashes = Hashes} = Request | Requests], Free, Member) ->
    case claim_of(Hashes, Member#member.claims) of
        none ->
            hold_rivals(Requests, [Request | Free], Member);
        #claim{id = Id, rivals = Rivals} = Claim ->
            Held = lists:keyreplace(Id, #claim.id, Member#member.claims, Claim#claim{rivals = [Request | Rivals]}),
            hold_rivals(Requests, Free, Member#member{claims = Held})
    end;
hold_rivals([Request | Requests], Free, Member) ->
    hold_rivals(Requests, [Request | Free], Member).

-spec claim_of([cuckoo_filter:hash()], [#claim{}]) -> #claim{} | none.
claim_of(_, []) ->
    none;
claim_of(Hashes, [#claim{hashes = Claimed} = Claim | Claims]) ->
    case [Hash || Hash <- Hashes, is_map_key(Hash, Claimed)] of
        [] -> claim_of(Hashes, Claims);
        _ -> Claim
    end.

%% A hash may have arrived since its caller looked. That caller looks again.
-spec send_claim(pid(), [#request{}], #member{}) -> #member{}.
send_claim(_, [], Member) ->
    Member;
send_claim(Home, Requests, #member{replica = Replica} = Member) ->
    Hashes = hashes(Requests),
    Found = cuckoo_filter_replica:contains(Hashes, Replica),
    case lists:member(true, Found) of
        false ->
            send_claim(Home, Requests, Hashes, Member);
        true ->
            {Late, New} = lists:partition(fun({_, Own}) -> lists:member(true, Own) end, share_out(Requests, Found)),
            Told = answer_all([Request || {Request, _} <- Late], again, Member),
            send_claim(Home, [Request || {Request, _} <- New], Told)
    end.

-spec send_claim(pid(), [#request{}], [cuckoo_filter:hash()], #member{}) -> #member{}.
send_claim(Home, Requests, Hashes, #member{now = Now, claims = Claims} = Before) ->
    {Id, Member} = cuckoo_filter_state:next_id(Before),
    Left =
        lists:min([Deadline || #request{deadline = Deadline} <- Requests]) - Now -
            4 * cuckoo_filter_state:nudge(Member),
    Claim = #claim{id = Id, home = Home, sent = Now, requests = Requests, hashes = maps:from_keys(Hashes, [])},
    Noted = Member#member{claims = [Claim | Claims]},
    nudge_later(send(Home, {claim, Id, Left, cuckoo_filter_replica:pack(Hashes)}, Noted)).

%% Handles a claim at the home of its hashes.
-spec claim(pid(), pos_integer(), integer(), binary(), #member{}) -> #member{}.
claim(Pid, Id, Left, Packed, #member{now = Now} = Member) ->
    Hashes = cuckoo_filter_replica:unpack(Packed),
    call([#request{from = {peer, Pid, Id}, call = add_new, hashes = Hashes, deadline = Now + Left}], Member).

%% Handles the home's answer to a claim.
-spec claimed(pos_integer(), answer(), #member{}) -> #member{}.
claimed(Id, Answer, #member{claims = Claims} = Member) ->
    case {lists:keytake(Id, #claim.id, Claims), Answer} of
        {{value, #claim{requests = Requests} = Claim, Rest}, {ok, Results}} ->
            Answered = conclude(share_out(Requests, Results), [], Member#member{claims = Rest}),
            flush(end_claim(Claim, lacked(Requests, Results, Member), Answered));
        {{value, #claim{requests = Requests} = Claim, Rest}, _} ->
            flush(end_claim(Claim, [], answer_all(Requests, again, Member#member{claims = Rest})));
        {false, _} ->
            Member
    end.

%% The hashes that have won and are not here. In a calm the home's write has come before its answer.
-spec lacked([#request{}], [cuckoo_filter_nif:result()], #member{}) -> [cuckoo_filter:hash()].
lacked(_, _, #member{is_calm = true}) ->
    [];
lacked(Requests, Results, #member{replica = Replica}) ->
    Won = stored(hashes(Requests), Results, []),
    [Hash || {Hash, false} <- lists:zip(Won, cuckoo_filter_replica:contains(Won, Replica))].

%% The home may have stored the hashes for these callers, in which case no other caller gets an `ok'. So the first
%% caller of each hash wins.
-spec give_up([#claim{}], #member{}) -> #member{}.
give_up([], Member) ->
    Member;
give_up([#claim{requests = Requests} = Claim | Claims], Member) ->
    Hashes = hashes(Requests),
    Verdicts = [answer(Request, {decided, Own}) || {Request, Own} <- share_out(Requests, firsts(Hashes))],
    give_up(Claims, end_claim(Claim, lists:usort(Hashes), emit_all(Verdicts, Member))).

%% The results of `add_new' in an empty filter.
-spec firsts([cuckoo_filter:hash()]) -> [cuckoo_filter_nif:result()].
firsts(Hashes) ->
    First = fun
        (Hash, Seen) when is_map_key(Hash, Seen) -> {{error, already_exists}, Seen};
        (Hash, Seen) -> {ok, Seen#{Hash => []}}
    end,
    element(1, lists:mapfoldl(First, #{}, Hashes)).

%% Stores the hashes that have a winner and are not here yet, so that later callers find them.
-spec end_claim(#claim{}, Won :: [cuckoo_filter:hash()], #member{}) -> #member{}.
end_claim(Claim, [_ | _] = Won, Member) ->
    end_claim(Claim, [], add_again(Won, Member));
end_claim(#claim{rivals = Rivals}, [], Member) ->
    answer_all(Rivals, again, Member).

-spec answer_all([#request{}], answer(), #member{}) -> #member{}.
answer_all(Requests, Answer, Member) ->
    emit_all([answer(Request, Answer) || Request <- Requests], Member).

-spec answer(#request{}, answer()) -> cuckoo_filter_protocol:effect().
answer(#request{from = {caller, From}}, Answer) -> {reply, From, Answer};
answer(#request{from = {peer, Pid, Id}}, Answer) -> {send, Pid, {claimed, Id, Answer}}.
