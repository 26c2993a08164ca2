%% A write in a cluster, which its caller makes on every member.
-module(cuckoo_filter_writes).

-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([one/4, add_many/2, results/3, clear/1]).

%% How many hashes go in one message.
-define(BATCH, 2000).
-define(REFUSED, {error, not_enough_space}).

-type call() :: add | add_new | delete.
-type results() :: [cuckoo_filter_nif:result()].

-spec one(call() | force, #cuckoo_filter{}, cuckoo_filter_call:kind(), term()) -> cuckoo_filter_nif:result().
one(force, _, _, _) -> ?FAULT(clustered);
one(Call, Filter, element, Element) -> hd(write(Call, Filter, [hash(Filter, Element)]));
one(Call, Filter, hash, Hash) when is_integer(Hash), Hash >= 0, Hash =< ?MAX_U64 -> hd(write(Call, Filter, [Hash]));
one(_, _, hash, _) -> ?FAULT(bad_hash).

-spec add_many(#cuckoo_filter{}, term()) -> ok | {error, {not_enough_space, list()}}.
add_many(Filter, Elements) ->
    case take(Filter, Elements) of
        {[], []} ->
            ok;
        {Hashes, Rest} ->
            case lists:splitwith(fun(Result) -> Result =:= ok end, write(add, Filter, Hashes)) of
                {_, []} -> add_many(Filter, Rest);
                {Added, _} -> {error, {not_enough_space, lists:nthtail(length(Added), Elements)}}
            end
    end.

-spec results(add_new | delete, #cuckoo_filter{}, term()) -> results().
results(Call, Filter, Elements) ->
    case take(Filter, Elements) of
        {[], []} ->
            [];
        {Hashes, Rest} ->
            Results = write(Call, Filter, Hashes),
            Results ++ results(Call, Filter, Rest)
    end.

-spec clear(#cuckoo_filter{}) -> ok.
clear(Filter) ->
    [] = everywhere(clear, Filter, [], []),
    ok.

-spec take(#cuckoo_filter{}, term()) -> {[cuckoo_filter:hash()], term()}.
take(Filter, Elements) ->
    is_list(Elements) orelse ?FAULT(bad_list),
    _ = Elements =:= [] andalso cuckoo_filter_handle:resolve_live(Filter),
    cuckoo_filter_batch:hash_ahead(fun(Element) -> hash(Filter, Element) end, Elements, ?BATCH).

-spec hash(#cuckoo_filter{}, term()) -> cuckoo_filter:hash().
hash(#cuckoo_filter{ref = Ref, hashing = Hashing} = Filter, Element) ->
    %% Our own hash refuses a term that expands without bound.
    _ = Hashing =:= builtin orelse is_binary(Element) orelse cuckoo_filter_hash:builtin(Ref, Element),
    Hash = cuckoo_filter_hash:hash(Filter, Element),
    cuckoo_filter_hash:is_portable(Element) orelse ?FAULT(unportable),
    Hash.

-spec write(call(), #cuckoo_filter{}, [cuckoo_filter:hash()]) -> results().
write(add_new, #cuckoo_filter{name = Name} = Filter, Hashes) ->
    Homes = [local | [Member || #view{in_step = InStep} <- [cuckoo_filter_roster:view(Name)], Member <- InStep]],
    ByHome = maps:groups_from_list(fun({_, Hash}) -> home(Hash, Homes) end, lists:enumerate(Hashes)),
    {Answered, Parts} = lists:unzip([decide(Home, Filter, Keys) || {Home, Keys} <- maps:to_list(ByHome)]),
    Decided = lists:keysort(1, lists:append(Parts)),
    %% With one home for all, that has nothing more to hear.
    Informed = [Home || [[Home]] <- [Answered]],
    Spread = fun(Call, Verdict) ->
        Keys = [Hash || {_, Hash, Result} <- Decided, Result =:= Verdict],
        if Keys =:= [] -> []; true -> everywhere(Call, Filter, Keys, Informed) end
    end,
    %% The caller that was first may have been killed, or a look-alike may stand for the element at its
    %% home alone. But in a window this could bring back an element just as it expires.
    IsWindow = lists:keymember({error, already_exists}, 3, Decided) andalso is_window(Filter),
    Repeats = if IsWindow -> []; true -> Spread(add_new, {error, already_exists}) end,
    conclude([Result || {_, _, Result} <- Decided], Spread(add, ok), Repeats);
write(Call, Filter, Hashes) ->
    everywhere(Call, Filter, Hashes, []).

-spec is_window(#cuckoo_filter{}) -> boolean().
is_window(#cuckoo_filter{ref = Ref}) ->
    map_get(generations, cuckoo_filter_nif:settings(Ref)) > 0.

%% Rendezvous hashing: when a member comes or goes, only its own hashes change homes.
-spec home(cuckoo_filter:hash(), [local | pid()]) -> local | pid().
home(Hash, Homes) ->
    NodeOf = fun(local) -> node(); (Member) -> node(Member) end,
    element(3, lists:max([{erlang:phash2({NodeOf(Home), Hash}), NodeOf(Home), Home} || Home <- Homes])).

-spec decide(local | pid(), #cuckoo_filter{}, [{Place, cuckoo_filter:hash()}]) ->
    {Answered :: [pid()], [{Place, cuckoo_filter:hash(), cuckoo_filter_nif:result()}]}.
decide(Home, Filter, Keys) ->
    {Places, Hashes} = lists:unzip(Keys),
    {Answered, Results} = at_home(Home, Filter, Hashes),
    {Answered, lists:zip3(Places, Hashes, Results)}.

-spec at_home(local | pid(), #cuckoo_filter{}, [cuckoo_filter:hash()]) -> {Answered :: [pid()], results()}.
at_home(local, Filter, Hashes) ->
    {[], here(add_new, Filter, Hashes)};
at_home(Home, #cuckoo_filter{name = Name} = Filter, Hashes) ->
    Known = cuckoo_filter_batch:of_hashes(contains, Filter, Hashes),
    case send([Home], add_new, Filter, Hashes, cuckoo_filter_roster:view(Name)) of
        [Results] -> {[Home], Results};
        %% The home may have taken them, and no one has heard its `ok'.
        [] -> {[], firsts(lists:zip(Hashes, Known), #{})}
    end.

-spec firsts([{cuckoo_filter:hash(), boolean()}], map()) -> results().
firsts([], _) -> [];
firsts([{Hash, IsKnown} | Rest], Seen) when IsKnown; is_map_key(Hash, Seen) -> [{error, already_exists} | firsts(Rest, Seen)];
firsts([{Hash, _} | Rest], Seen) -> [ok | firsts(Rest, Seen#{Hash => []})].

-spec conclude(Verdicts :: results(), OfNew :: results(), OfRepeats :: results()) -> results().
conclude([], _, _) -> [];
conclude([ok | Verdicts], [Result | New], Repeats) -> [Result | conclude(Verdicts, New, Repeats)];
conclude([{error, already_exists} | Verdicts], New, [?REFUSED | Repeats]) -> [?REFUSED | conclude(Verdicts, New, Repeats)];
conclude([{error, already_exists} = Exists | Verdicts], New, [_ | Repeats]) -> [Exists | conclude(Verdicts, New, Repeats)];
conclude([Verdict | Verdicts], New, Repeats) -> [Verdict | conclude(Verdicts, New, Repeats)].

-spec everywhere(call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()], [pid()]) -> results().
everywhere(Call, #cuckoo_filter{name = Name} = Filter, Hashes, Informed) ->
    Results = here(Call, Filter, Hashes),
    _ = [cuckoo_filter_roster:stamp(View) || #view{} = View <- [cuckoo_filter_roster:view(Name)]],
    elsewhere(Call, Filter, Hashes, Informed, Results).

%% Until there is no new member: one that has joined meanwhile may have copied another too early.
-spec elsewhere(call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()], [pid()], results()) -> results().
elsewhere(Call, #cuckoo_filter{name = Name} = Filter, Hashes, Informed, Results) ->
    View = cuckoo_filter_roster:view(Name),
    case cuckoo_filter_roster:others(Name) -- (Informed ++ skipped(View)) of
        Members when Members =:= []; View =:= undefined ->
            Results;
        Members ->
            Answers = send(Members, Call, Filter, Hashes, View),
            All = lists:foldl(fun(Answer, Sum) -> lists:zipwith(fun combine/2, Answer, Sum) end, Results, Answers),
            elsewhere(Call, Filter, Hashes, Members ++ Informed, All)
    end.

-spec skipped(#view{} | undefined) -> [pid()].
skipped(#view{member = Member, skipped = [_ | _] = Skipped}) -> [Pid || is_process_alive(Member), Pid <- Skipped];
skipped(_) -> [].

-spec combine(cuckoo_filter_nif:result(), cuckoo_filter_nif:result()) -> cuckoo_filter_nif:result().
combine(A, B) when A =:= ?REFUSED; B =:= ?REFUSED -> ?REFUSED;
combine(ok, _) -> ok;
combine(_, Result) -> Result.

%% By name, so that a rebuild gets it. A handle from before a rebuild gets it too.
-spec here(call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()]) -> results().
here(Call, #cuckoo_filter{ref = Ref, name = Name} = Filter, Hashes) ->
    case cuckoo_filter_names:lookup(Name) of
        #cuckoo_filter{ref = Ref} ->
            cuckoo_filter_copy:write(Call, Name, Hashes);
        #cuckoo_filter{cluster = Cluster} when Cluster =/= false ->
            _ = cuckoo_filter_copy:write(Call, Filter, Hashes),
            cuckoo_filter_copy:write(Call, Name, Hashes);
        _ ->
            ?FAULT(unknown_name)
    end.

%% The answers that count. A member that gives none has missed the write, and so has one that
%% refuses it while it is out of step.
-spec send([pid()], call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()], #view{} | undefined) -> [results()].
send(_, _, _, _, undefined) ->
    [];
send(Members, Call, #cuckoo_filter{name = Name} = Filter, Hashes, #view{timeout = Timeout, in_step = InStep} = View) ->
    Request = {write, Call, cuckoo_filter_copy:hashing(Filter), Hashes},
    Answers = cuckoo_filter_cluster:ask_all([{node(Member), Request} || Member <- Members], Name, Timeout),
    lists:filtermap(
        fun
            ({Member, {ok, Results}}) when length(Results) =:= length(Hashes) ->
                case lists:member(Member, InStep) orelse not lists:member(?REFUSED, Results) of
                    true -> {true, Results};
                    false -> report(Member, Name, View)
                end;
            ({Member, _}) ->
                report(Member, Name, View)
        end,
        lists:zip(Members, Answers)
    ).

-spec report(pid(), term(), #view{}) -> false.
report(Behind, Name, #view{member = Member}) ->
    try
        gen_server:call(Member, {behind, Behind}, infinity)
    catch
        exit:{_, {gen_server, call, _}} -> cuckoo_filter_cluster:tell(Behind, Name, missed)
    end,
    false.
