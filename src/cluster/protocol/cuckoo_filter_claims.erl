%% Calls of `add_new' that another member decides.
%%
%% Each hash has a *home* among the members in step. The caller picks it, and this member sends the hash there in a
%% *claim*. A hash is in one claim at a time, and only while the filter lacks it. So this node's callers have at most
%% one winner, whatever becomes of the home.
-module(cuckoo_filter_claims).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([new/1, queue/2, send/3, hold_rivals/2, answered/4, keep_homes/2, give_up/2, is_idle/1]).

-export_type([claims/0]).

%% Calls gather while the previous claim is on its way, but for no more than this many milliseconds.
-define(GATHERING, 2).

-record(claim, {
    id :: pos_integer(),
    home :: pid(),
    sent :: integer(),
    calls :: [#call{}],
    keys :: #{non_neg_integer() => []},
    %% Later calls for the same hashes, which wait for the outcome.
    rivals = [] :: [#call{}]
}).

%% The lists have the newest first.
-record(claims, {
    step :: pos_integer(),
    last_id = 0 :: non_neg_integer(),
    queued = #{} :: #{Home :: pid() => [#call{}]},
    open = [] :: [#claim{}]
}).

-opaque claims() :: #claims{}.
%% `Won' are hashes that have a winner. The member must store them at once, so that later callers find them.
-type ended() :: {cuckoo_filter_message:effects(), Won :: [cuckoo_filter:hash()], claims()}.

-spec new(Step :: pos_integer()) -> claims().
new(Step) ->
    #claims{step = Step}.

-spec is_idle(claims()) -> boolean().
is_idle(#claims{queued = Queued, open = Open}) ->
    map_size(Queued) =:= 0 andalso Open =:= [].

-spec queue(#call{}, claims()) -> claims().
queue(#call{home = Home} = Call, #claims{queued = Queued} = Claims) ->
    Claims#claims{queued = Queued#{Home => [Call | maps:get(Home, Queued, [])]}}.

%% Sends what has gathered.
-spec send(integer(), cuckoo_filter_replica:replica(), claims()) -> {cuckoo_filter_message:effects(), claims()}.
send(_, _, #claims{queued = Queued} = Claims) when map_size(Queued) =:= 0 ->
    {[], Claims};
send(Now, Replica, #claims{queued = Queued, open = Open} = Claims) ->
    Gathering = [Home || #claim{home = Home, sent = Sent} <- Open, Now - Sent < ?GATHERING],
    send(maps:keys(Queued) -- Gathering, Now, Replica, [], Claims).

-spec send([pid()], integer(), cuckoo_filter_replica:replica(), Effects, claims()) -> {Effects, claims()} when
    Effects :: cuckoo_filter_message:effects().
send([], _, _, Effects, Claims) ->
    {Effects, Claims};
send([Home | Homes], Now, Replica, Effects, #claims{queued = Queued} = Before) ->
    {Calls, Others} = maps:take(Home, Queued),
    {Free, Claims} = hold_rivals(Calls, Before#claims{queued = Others}),
    {Sent, Opened} = open(Home, Free, Now, Replica, Claims),
    send(Homes, Now, Replica, Sent ++ Effects, Opened).

%% A hash may have arrived since its caller looked. That caller looks again.
-spec open(pid(), [#call{}], integer(), cuckoo_filter_replica:replica(), claims()) ->
    {cuckoo_filter_message:effects(), claims()}.
open(_, [], _, _, Claims) ->
    {[], Claims};
open(Home, Calls, Now, Replica, #claims{last_id = Last, open = Open, step = Step} = Claims) ->
    Hashes = cuckoo_filter_hashes:of_calls(Calls),
    Found = cuckoo_filter_replica:contains(Hashes, Replica),
    case lists:member(true, Found) of
        false ->
            Left = lists:min([Deadline || #call{deadline = Deadline} <- Calls]) - Now - 4 * Step,
            Claim = #claim{
                id = Last + 1, home = Home, sent = Now, calls = Calls, keys = maps:from_keys(keys(Hashes), [])
            },
            Effects = [{send, Home, {claim, Last + 1, Left, cuckoo_filter_hashes:pack(Hashes)}}, {signal, nudge}],
            {Effects, Claims#claims{last_id = Last + 1, open = [Claim | Open]}};
        true ->
            Shares = cuckoo_filter_hashes:share_out(Calls, Found),
            {Sent, Opened} = open(
                Home, [Call || {Call, Own} <- Shares, not lists:member(true, Own)], Now, Replica, Claims
            ),
            {
                [cuckoo_filter_hashes:answer(Call, again) || {Call, Own} <- Shares, lists:member(true, Own)] ++ Sent,
                Opened
            }
    end.

%% Takes calls with the newest first, and returns them with the oldest first. It keeps those of this node's callers that
%% have a hash which is in a claim, until that claim ends.
-spec hold_rivals([#call{}], claims()) -> {[#call{}], claims()}.
hold_rivals(Calls, #claims{open = []} = Claims) ->
    {lists:reverse(Calls), Claims};
hold_rivals(Calls, #claims{open = Open} = Claims) ->
    {Free, Held} = hold_rivals(Calls, [], Open),
    {Free, Claims#claims{open = Held}}.

-spec hold_rivals([#call{}], [#call{}], [#claim{}]) -> {[#call{}], [#claim{}]}.
hold_rivals([], Free, Open) ->
    {Free, Open};
hold_rivals([#call{function = Function, hashes = Hashes} = Call | Calls], Free, Open) ->
    case Function =:= add_new andalso cuckoo_filter_hashes:is_local(Call) andalso claim_of(keys(Hashes), Open) of
        #claim{id = Id, rivals = Rivals} = Claim ->
            hold_rivals(Calls, Free, lists:keyreplace(Id, #claim.id, Open, Claim#claim{rivals = [Call | Rivals]}));
        false ->
            hold_rivals(Calls, [Call | Free], Open)
    end.

%% Most hashes are big integers, which are slow as keys of a map. If two share a key, one call only waits a little.
-spec keys([cuckoo_filter:hash()]) -> [non_neg_integer()].
keys(Hashes) ->
    [Hash bsr 8 || Hash <- Hashes].

-spec claim_of(Keys :: [non_neg_integer()], [#claim{}]) -> #claim{} | false.
claim_of(_, []) ->
    false;
claim_of(Keys, [#claim{keys = Claimed} = Claim | Open]) ->
    case [Key || Key <- Keys, is_map_key(Key, Claimed)] of
        [] -> claim_of(Keys, Open);
        _ -> Claim
    end.

%% Handles a home's answer. If the member is steady, the home's write has come before it. Otherwise
%% the filter must be asked.
-spec answered(pos_integer(), cuckoo_filter_message:answer(), cuckoo_filter_replica:replica() | steady, claims()) ->
    ended().
answered(Id, Answer, Replica, #claims{open = Open} = Claims) ->
    case {lists:keytake(Id, #claim.id, Open), Answer} of
        {{value, #claim{calls = Calls, rivals = Rivals}, Rest}, {ok, Results}} ->
            Answers = answers(ok, Calls, Results) ++ cuckoo_filter_hashes:answer_all(Rivals, again),
            {Answers, lacked(Calls, Results, Replica), Claims#claims{open = Rest}};
        {{value, #claim{calls = Calls, rivals = Rivals}, Rest}, _} ->
            {cuckoo_filter_hashes:answer_all(Calls ++ Rivals, again), [], Claims#claims{open = Rest}};
        {false, _} ->
            {[], [], Claims}
    end.

-spec lacked([#call{}], [cuckoo_filter_nif:result()], cuckoo_filter_replica:replica() | steady) ->
    [cuckoo_filter:hash()].
lacked(_, _, steady) ->
    [];
lacked(Calls, Results, Replica) ->
    Won = cuckoo_filter_hashes:with(ok, cuckoo_filter_hashes:of_calls(Calls), Results),
    cuckoo_filter_hashes:with(false, Won, cuckoo_filter_replica:contains(Won, Replica)).

-spec answers(ok | decided, [#call{}], [cuckoo_filter_nif:result()]) -> [cuckoo_filter_message:effect()].
answers(Tag, Calls, Results) ->
    [cuckoo_filter_hashes:answer(Call, {Tag, Own}) || {Call, Own} <- cuckoo_filter_hashes:share_out(Calls, Results)].

%% Ends all that waits for another home than these.
-spec keep_homes([pid()], claims()) -> ended().
keep_homes(Homes, #claims{queued = Queued} = Claims) ->
    {Kept, Unsent} = {maps:with(Homes, Queued), lists:append(maps:values(maps:without(Homes, Queued)))},
    {Effects, Won, Left} = end_open(fun(#claim{home = Home}) -> not lists:member(Home, Homes) end, Claims),
    {Effects ++ cuckoo_filter_hashes:answer_all(Unsent, again), Won, Left#claims{queued = Kept}}.

%% Ends the claims that have a caller whose deadline is before this time.
-spec give_up(integer(), claims()) -> ended().
give_up(Time, Claims) ->
    end_open(
        fun(#claim{calls = Calls, rivals = Rivals}) -> cuckoo_filter_hashes:are_due(Calls ++ Rivals, Time) end, Claims
    ).

%% The home may have stored the hashes for these callers, in which case no other caller gets an `ok'. So the first
%% caller of each hash wins.
-spec end_open(fun((#claim{}) -> boolean()), claims()) -> ended().
end_open(IsLost, #claims{open = Open} = Claims) ->
    {Lost, Kept} = lists:partition(IsLost, Open),
    Answer = fun(#claim{calls = Calls, rivals = Rivals}) ->
        answers(decided, Calls, cuckoo_filter_hashes:firsts(cuckoo_filter_hashes:of_calls(Calls))) ++
            cuckoo_filter_hashes:answer_all(Rivals, again)
    end,
    Won = lists:usort([Hash || #claim{calls = Calls} <- Lost, Hash <- cuckoo_filter_hashes:of_calls(Calls)]),
    {lists:flatmap(Answer, Lost), Won, Claims#claims{open = Kept}}.
