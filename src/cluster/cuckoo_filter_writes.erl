%% The caller's part of a write in a cluster: it hashes the elements, picks the homes for `add_new',
%% and hands the hashes to this node's member.
-module(cuckoo_filter_writes).

-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([one/4, add_many/2, results/3, clear/1, refresh/1, write/3, home/2]).

%% How many hashes go to the member at once. Other callers get their turn in between.
-define(BATCH, 2000).
-define(EXISTS, {error, already_exists}).

-type call() :: add | add_new | delete.
-type results() :: [cuckoo_filter_nif:result()].
-type home() :: here | pid().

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
    [] = write(clear, Filter, []),
    ok.

-spec refresh(#cuckoo_filter{}) -> {ok, #cuckoo_filter{}} | {error, term()}.
refresh(#cuckoo_filter{name = Name, cluster = Cluster}) ->
    Member = cuckoo_filter_stand_in:owners_member(Name),
    Cluster =:= sourced andalso Member =/= none orelse ?FAULT(no_source),
    try gen_server:call(Member, refresh, infinity) of
        ok -> {ok, cuckoo_filter_names:whereis(Name)};
        Error -> Error
    catch
        exit:{Reason, {gen_server, call, _}} -> {error, {source_failed, {'EXIT', Reason}}}
    end.

-spec take(#cuckoo_filter{}, term()) -> {[cuckoo_filter:hash()], term()}.
take(Filter, []) ->
    _ = cuckoo_filter_handle:resolve_live(Filter),
    {[], []};
take(Filter, Elements) ->
    is_list(Elements) orelse ?FAULT(bad_list),
    cuckoo_filter_batch:hash_ahead(fun(Element) -> hash(Filter, Element) end, Elements, ?BATCH).

-spec hash(#cuckoo_filter{}, term()) -> cuckoo_filter:hash().
hash(#cuckoo_filter{ref = Ref, hashing = Hashing} = Filter, Element) ->
    case Hashing of
        builtin -> ok;
        _ -> cuckoo_filter_hash:check_size(Ref, Element)
    end,
    Hash = cuckoo_filter_hash:hash(Filter, Element),
    cuckoo_filter_hash:is_portable(Element) orelse ?FAULT(unportable),
    Hash.

%%% Writing

%% A handle may be of a filter that has left its cluster, or that had the name earlier. That filter gets the write too.
-spec write(call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()]) -> results().
write(Call, #cuckoo_filter{ref = Ref, name = Name} = Filter, Hashes) ->
    case cuckoo_filter_names:lookup(Name) of
        #cuckoo_filter{ref = Ref, cluster = false} ->
            cuckoo_filter_hashes:write(Call, Hashes, Filter);
        #cuckoo_filter{ref = Ref} ->
            #view{timeout = Timeout} = View = view(Name),
            submit(Call, Filter, Hashes, View, cuckoo_filter_time:now_ms() + Timeout);
        #cuckoo_filter{cluster = Cluster} = Current when Cluster =/= false ->
            _ = cuckoo_filter_hashes:write(Call, Hashes, Filter),
            write(Call, Current, Hashes);
        _ ->
            ?FAULT(unknown_name)
    end.

-spec view(term()) -> #view{}.
view(Name) ->
    case cuckoo_filter_view:get(Name) of
        #view{} = View -> View;
        undefined -> ?FAULT(no_member)
    end.

-spec submit(call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()], #view{}, integer()) -> results().
submit(add_new, Filter, Hashes, View, Deadline) ->
    Results = add_new(Filter, Hashes, View, Deadline),
    case View#view.repeats_adds andalso cuckoo_filter_hashes:with(?EXISTS, Hashes, Results) of
        [_ | _] = Found -> unless_refused(Results, write(add, Filter, Found));
        _ -> Results
    end;
submit(Call, Filter, Hashes, #view{member = Member}, Deadline) ->
    case cuckoo_filter_view:call(Member, Call, Hashes, here, Deadline) of
        {ok, Results} ->
            Results;
        {decided, Results} ->
            _ = try_again(Call, Filter, Hashes),
            Results;
        _ ->
            try_again(Call, Filter, Hashes)
    end.

%% The member has not made the write, or may not have. It is gone, about to go, or not yet able to take writes.
-spec try_again(call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()]) -> results().
try_again(Call, #cuckoo_filter{name = Name} = Filter, Hashes) ->
    _ = cuckoo_filter_view:member(Name) =:= none andalso cuckoo_filter_stand_in:start(Name),
    timer:sleep(1),
    write(Call, Filter, Hashes).

%%% add_new

%% Takes the results of adding the elements that existed.
-spec unless_refused(results(), Added :: results()) -> results().
unless_refused([?EXISTS | Results], [ok | Added]) -> [?EXISTS | unless_refused(Results, Added)];
unless_refused([?EXISTS | Results], [Refusal | Added]) -> [Refusal | unless_refused(Results, Added)];
unless_refused([Result | Results], Added) -> [Result | unless_refused(Results, Added)];
unless_refused([], []) -> [].

%% If this node already has the element, there is no need to ask the hash's home.
-spec add_new(#cuckoo_filter{}, [cuckoo_filter:hash()], #view{}, integer()) -> results().
add_new(#cuckoo_filter{ref = Ref} = Filter, [Hash] = Hashes, View, Deadline) ->
    case cuckoo_filter_nif:call_directly(Ref, contains, Hash, true) of
        true -> [?EXISTS];
        false -> claim(Filter, Hashes, View, Deadline)
    end;
add_new(Filter, Hashes, View, Deadline) ->
    unless_known(Filter, Hashes, fun(New) -> claim(Filter, New, View, Deadline) end).

-spec unless_known(#cuckoo_filter{}, [cuckoo_filter:hash()], fun(([cuckoo_filter:hash()]) -> results())) -> results().
unless_known(Filter, Hashes, Decide) ->
    Verdict = fun
        (true) -> ?EXISTS;
        (false) -> ok
    end,
    with_winners(lists:map(Verdict, cuckoo_filter_batch:of_hashes(contains, Filter, Hashes)), Hashes, Decide).

%% Gives `Write' the hashes whose verdict is `ok', and puts its results in the place of those verdicts.
-spec with_winners(Verdicts :: results(), [cuckoo_filter:hash()], fun(([cuckoo_filter:hash()]) -> results())) ->
    results().
with_winners(Verdicts, Hashes, Write) ->
    case cuckoo_filter_hashes:with(ok, Hashes, Verdicts) of
        [] -> Verdicts;
        Won -> replace_ok(Verdicts, Write(Won))
    end.

-spec replace_ok(Verdicts :: results(), results()) -> results().
replace_ok([], []) -> [];
replace_ok([ok | Verdicts], [Result | Results]) -> [Result | replace_ok(Verdicts, Results)];
replace_ok([Verdict | Verdicts], Results) -> [Verdict | replace_ok(Verdicts, Results)].

%% All the homes are asked at once.
-spec claim(#cuckoo_filter{}, [cuckoo_filter:hash()], #view{}, integer()) -> results().
claim(Filter, [Hash] = Hashes, #view{member = Member} = View, Deadline) ->
    Answer = cuckoo_filter_view:call(Member, add_new, Hashes, home(Hash, homes(View)), Deadline),
    conclude(Answer, Filter, Hashes, View, Deadline);
claim(Filter, Hashes, #view{member = Member} = View, Deadline) ->
    Homes = homes(View),
    Places = [home(Hash, Homes) || Hash <- Hashes],
    ByHome = maps:groups_from_list(fun({Home, _}) -> Home end, fun({_, Hash}) -> Hash end, lists:zip(Places, Hashes)),
    Tickets = maps:map(fun(Home, Own) -> cuckoo_filter_view:submit(Member, add_new, Own, Home, Deadline) end, ByHome),
    Answers = maps:map(fun(_, Ticket) -> cuckoo_filter_view:await(Ticket) end, Tickets),
    Conclude = fun(Home, Answer) -> conclude(Answer, Filter, map_get(Home, ByHome), View, Deadline) end,
    gather(Places, maps:map(Conclude, Answers)).

-spec homes(#view{}) -> [{node(), home()}].
homes(#view{in_step = InStep}) ->
    [{node(), here} | [{node(Pid), Pid} || Pid <- InStep]].

%% The view for another try. After the deadline this member decides alone.
-spec in_time(#view{}, integer()) -> #view{}.
in_time(View, Deadline) ->
    case cuckoo_filter_time:now_ms() < Deadline of
        true -> View;
        false -> View#view{in_step = []}
    end.

%% Rendezvous hashing: when a member comes or goes, only its own hashes change homes.
-spec home(cuckoo_filter:hash(), [{node(), Home}]) -> Home.
home(_, [{_, Home}]) ->
    Home;
home(Hash, [{Node, _} = First | Homes]) ->
    home(Hash, Homes, erlang:phash2({Node, Hash}), First).

-spec home(cuckoo_filter:hash(), [{node(), Home}], Highest :: non_neg_integer(), {node(), Home}) -> Home.
home(_, [], _, {_, Home}) ->
    Home;
home(Hash, [{Node, _} = Next | Homes], Highest, Best) ->
    case erlang:phash2({Node, Hash}) of
        Weight when Weight > Highest; Weight =:= Highest, Next > Best -> home(Hash, Homes, Weight, Next);
        _ -> home(Hash, Homes, Highest, Best)
    end.

-spec gather([home()], #{home() => results()}) -> results().
gather([], _) ->
    [];
gather([Home | Homes], ByHome) ->
    #{Home := [Result | Results]} = ByHome,
    [Result | gather(Homes, ByHome#{Home := Results})].

-spec conclude(term(), #cuckoo_filter{}, [cuckoo_filter:hash()], #view{}, integer()) -> results().
conclude({ok, Results}, _, _, _, _) ->
    Results;
conclude({decided, Verdicts}, Filter, Hashes, _, Deadline) ->
    with_winners(Verdicts, Hashes, fun(Won) -> submit(add, Filter, Won, view(Filter#cuckoo_filter.name), Deadline) end);
conclude(gone, Filter, Hashes, _, _) ->
    try_again(add_new, Filter, Hashes);
conclude(again, #cuckoo_filter{name = Name}, Hashes, _, Deadline) ->
    Filter = cuckoo_filter_names:whereis(Name),
    %% If the hashes have not arrived, the homes are about to change.
    Retry = fun(New) ->
        timer:sleep(1),
        claim(Filter, New, in_time(view(Name), Deadline), Deadline)
    end,
    unless_known(Filter, Hashes, Retry);
%% The member was killed. The home may have stored these hashes for this caller, so that no other gets an `ok'.
conclude(lost, Filter, Hashes, View, Deadline) ->
    conclude({decided, cuckoo_filter_hashes:firsts(Hashes)}, Filter, Hashes, View, Deadline).
