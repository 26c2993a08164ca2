%% How a member takes what members of version 0.3 have. It runs in a process of its own.
-module(cuckoo_filter_v03_catch_up).

-include_lib("kernel/include/logger.hrl").
-include("../../cuckoo_filter_internal.hrl").
-include("../../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([run/2, filter/1, ask/2]).

%% A copy of more than this many bytes comes in several parts.
-define(ONE_PART, 4000000).

%% `filled' is when the source was last called for old members, in microseconds. `is_suspect' tells whether one was lost
%% since.
-type job() :: #{
    owner := #owner{},
    bridge := pid(),
    member := pid(),
    timeout := pos_integer(),
    filled := integer(),
    is_suspect := boolean()
}.

-spec run([pid()], job()) ->
    {met, #{pid() => {done | silent | lacking, non_neg_integer()}}, Filled :: integer()}.
run(
    Olds,
    #{owner := #owner{name = Name, cluster = Cluster}, bridge := Bridge, member := Member, timeout := Timeout} = Job
) ->
    Round = erlang:unique_integer([positive, monotonic]),
    Hello =
        {hello, #{
            shape => cuckoo_filter_shape:of_table((filter(Member))#cuckoo_filter.ref),
            round => Round,
            epoch => 1,
            fetches => Cluster =:= united
        }},
    Answers = cuckoo_filter_remote:ask_all(
        [{node(Pid), {1, {member, Pid, Bridge, Hello}}} || Pid <- Olds], Name, Timeout
    ),
    Welcomes = [
        {Pid, Welcome, ask(Member, {judge, Pid, Shape})}
     || {Pid, {ok, #{shape := Shape} = Welcome}} <- lists:zip(Olds, Answers)
    ],
    {Take, Filled} = taker([Welcome || {_, Welcome, together} <- Welcomes], Job),
    Conclude = fun({Pid, #{epoch := Epoch} = Welcome, Verdict}) ->
        Result =
            case Verdict of
                together -> Take(Pid, Welcome);
                without -> ok;
                apart -> {error, options_differ}
            end,
        _ = cuckoo_filter_remote:ask(
            node(Pid), Name, {1, {member, Pid, Bridge, {caught_up, Round, Result =:= ok}}}, Timeout
        ),
        {Pid, {outcome(Result, Welcome, Pid, Name), Epoch}}
    end,
    {met, maps:from_list(lists:map(Conclude, Welcomes)), Filled}.

%% One that is starting with other options is the later member, and must not make this one unready.
-spec outcome(ok | {error, term()}, map(), pid(), term()) -> done | silent | lacking.
outcome(ok, _, _, _) ->
    done;
outcome({error, options_differ}, #{is_starting := true}, _, _) ->
    silent;
outcome({error, Reason}, _, Pid, Name) ->
    ?LOG_ABOUT(
        warning,
        Name,
        "has not caught up with the member of version 0.3 on ~ts, and will try again: ~0tP",
        [node(Pid), Reason, 20]
    ),
    lacking.

%% How to take what an old member has. One call of the source does for all of them.
-spec taker([map()], job()) -> {fun((pid(), map()) -> ok | {error, term()}), Filled :: integer()}.
taker(_, #{owner := #owner{cluster = united}, filled := Filled} = Job) ->
    Fetch = fun
        (_, #{is_new := true}) -> ok;
        (Pid, #{shape := Shape}) -> fetch(Pid, Shape, Job)
    end,
    {Fetch, Filled};
taker(Welcomes, #{member := Member, filled := Filled, is_suspect := IsSuspect}) ->
    Now = erlang:monotonic_time(microsecond),
    Debts = [
        Ago
     || #{debt := Debt, departed := Departed} <- Welcomes, Ago <- [Debt | maps:values(Departed)], Ago =/= none
    ],
    case IsSuspect orelse lists:any(fun(Ago) -> Now - Ago >= Filled end, Debts) of
        true ->
            case ask(Member, {take, source}) of
                ok -> {fun(_, _) -> ok end, Now};
                Error -> {fun(_, _) -> Error end, Filled}
            end;
        false ->
            {fun(_, _) -> ok end, Filled}
    end.

-spec fetch(pid(), cuckoo_filter_shape:shape(), job()) -> ok | {error, term()}.
fetch(Old, #{capacity := Capacity} = Shape, #{
    owner := #owner{name = Name} = Owner, member := Member, timeout := Timeout
}) ->
    #cuckoo_filter{ref = Own, hash_function = Fun} = Model = filter(Member),
    #cuckoo_filter{ref = Ref} =
        Theirs = cuckoo_filter_handle:new(Capacity, cuckoo_filter_options:like(Shape#{hash_function := Fun})),
    cuckoo_filter_expiry:keep(Theirs, Owner#owner.timing),
    #{memory := Memory} = cuckoo_filter_nif:usage(Ref),
    Count =
        if
            Memory =< ?ONE_PART -> 1;
            Memory =< 2 * ?ONE_PART -> 2;
            Memory =< 4 * ?ONE_PART -> 4;
            true -> 8
        end,
    %% A part may take a minute, and a second more for each megabyte of the filter.
    Patience = Timeout + 60000 + Memory div 1000,
    Fetch = fun(Index) ->
        erlang:garbage_collect(),
        absorb(cuckoo_filter_remote:ask(node(Old), Name, {1, {part, Member, Index, Count}}, Patience), Ref)
    end,
    case until_error(Fetch, lists:seq(0, Count - 1)) of
        ok ->
            case cuckoo_filter_replica:wrap(fun() -> ?IN_TURN(copy_as(Ref, Own)) end, Model) of
                {ok, Filter} -> ask(Member, {take, Filter});
                Error -> Error
            end;
        Error ->
            Error
    end.

-spec absorb({ok, map()} | {error, term()}, reference()) -> ok | {error, term()}.
absorb({ok, #{chunks := Chunks, date := Date, clock := Clock}}, Ref) ->
    Provenance =
        case {Date, Clock} of
            {{_, _}, {Wall, Period}} -> {Date, Wall, Period};
            _ -> undefined
        end,
    Absorb = fun(Chunk) ->
        cuckoo_filter_wait:in_steps(fun(Entry) -> cuckoo_filter_nif:absorb_chunk(Ref, Chunk, Entry, Provenance) end)
    end,
    until_error(Absorb, Chunks);
absorb(Error, _) ->
    Error.

-spec until_error(fun((Item) -> ok | Error), [Item]) -> ok | Error.
until_error(_, []) ->
    ok;
until_error(Work, [Item | Items]) ->
    case Work(Item) of
        ok -> until_error(Work, Items);
        Error -> Error
    end.

-spec filter(pid()) -> #cuckoo_filter{}.
filter(Member) ->
    element(1, gen_server:call(Member, filter, infinity)).

%% Gives the member's protocol an event, and waits for its answer.
-spec ask(pid(), tuple()) -> term().
ask(Member, Event) ->
    gen_server:call(Member, {ask, Event}, infinity).
