%% The caller's part of a write in a cluster: it hashes the elements, picks the homes for `add_new',
%% and hands the hashes to this node's member.
-module(cuckoo_filter_writes).

-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([one/4, add_many/2, results/3, clear/1, refresh/1, on_behalf/4, home/2]).

%% How many hashes go to the member at once. Other callers get their turn in between.
-define(BATCH, 2000).
-define(EXISTS, {error, already_exists}).

-type call() :: add | add_new | delete.
-type results() :: [cuckoo_filter_nif:result()].
-type home() :: here | pid() | {released, pid()}.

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
    Member = cuckoo_filter_view:member(Name),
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

%% A handle from before a rebuild gets the write too.
-spec write(call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()]) -> results().
write(Call, #cuckoo_filter{ref = Ref, name = Name} = Filter, Hashes) ->
    case cuckoo_filter_names:lookup(Name) of
        #cuckoo_filter{ref = Ref} ->
            write(Call, Filter, Hashes, none);
        #cuckoo_filter{cluster = Cluster} = Current when Cluster =/= false ->
            _ = here(Call, Filter, Hashes),
            write(Call, Current, Hashes, none);
        _ ->
            ?FAULT(unknown_name)
    end.

%% Makes a write for another node, whose own member is not running.
-spec on_behalf(call() | clear, term(), [cuckoo_filter:hash()], integer()) -> {ok, results()}.
on_behalf(Call, Name, Hashes, Timeout) ->
    {ok, write(Call, cuckoo_filter_names:whereis(Name), Hashes, now_ms() + Timeout)}.

-spec write(call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()], Deadline :: integer() | none) -> results().
write(Call, #cuckoo_filter{name = Name} = Filter, Hashes, Given) ->
    View = #view{timeout = Timeout} = view(Name),
    Deadline =
        if
            Given =:= none -> now_ms() + Timeout;
            true -> Given
        end,
    Results =
        case Call of
            add_new -> add_new(Filter, Hashes, View, Deadline);
            _ -> submit(Call, Filter, Hashes, View, Deadline)
        end,
    cuckoo_filter_released:spread(Call, Filter, Hashes, Results, Deadline).

%% If the table of notes has been lost, a running member writes its view again within a second.
-spec view(term()) -> #view{}.
view(Name) ->
    view(Name, 1200).

-spec view(term(), non_neg_integer()) -> #view{}.
view(Name, Tries) ->
    case cuckoo_filter_view:get(Name) of
        #view{} = View ->
            View;
        undefined when Tries =:= 0 -> ?FAULT(unknown_name);
        undefined ->
            timer:sleep(1),
            view(Name, Tries - 1)
    end.

-spec submit(call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()], #view{}, integer()) -> results().
submit(Call, Filter, Hashes, #view{member = Member} = View, Deadline) ->
    case cuckoo_filter_view:call(Member, Call, Hashes, here, Deadline) of
        {ok, Results} -> Results;
        _ -> without_member(Call, Filter, Hashes, View, Deadline)
    end.

%%% add_new

%% If this node already has the element, there is no need to ask the hash's home.
-spec add_new(#cuckoo_filter{}, [cuckoo_filter:hash()], #view{}, integer()) -> results().
add_new(Filter, Hashes, View, Deadline) ->
    case cuckoo_filter_batch:of_hashes(contains, Filter, Hashes) of
        [true] -> [?EXISTS];
        [false] -> claim(Filter, Hashes, View, Deadline);
        Known -> fill_in(Known, claim(Filter, [Hash || {Hash, false} <- lists:zip(Hashes, Known)], View, Deadline))
    end.

-spec fill_in([boolean()], results()) -> results().
fill_in([], []) -> [];
fill_in([true | Known], Results) -> [?EXISTS | fill_in(Known, Results)];
fill_in([false | Known], [Result | Results]) -> [Result | fill_in(Known, Results)].

%% All the homes are asked at once.
-spec claim(#cuckoo_filter{}, [cuckoo_filter:hash()], #view{}, integer()) -> results().
claim(_, [], _, _) ->
    [];
claim(Filter, [Hash] = Hashes, #view{member = Member, released = {[], _, _}} = View, Deadline) ->
    Answer = cuckoo_filter_view:call(Member, add_new, Hashes, home(Hash, homes(View, Deadline)), Deadline),
    conclude(Answer, Filter, Hashes, View, Deadline);
claim(Filter, Hashes, #view{member = Member} = View, Deadline) ->
    Homes = homes(View, Deadline),
    Places = [home(Hash, Homes) || Hash <- Hashes],
    ByHome = maps:groups_from_list(fun({Home, _}) -> Home end, fun({_, Hash}) -> Hash end, lists:zip(Places, Hashes)),
    Ask = fun
        ({released, _}, _) -> later;
        (Home, Own) -> cuckoo_filter_view:submit(Member, add_new, Own, Home, Deadline)
    end,
    Await = fun
        ({released, Pid}, later) ->
            cuckoo_filter_released:claim(Pid, Filter, map_get({released, Pid}, ByHome), View, Deadline);
        (_, Ticket) ->
            cuckoo_filter_view:await(Ticket)
    end,
    Answers = maps:map(Await, maps:map(Ask, ByHome)),
    Conclude = fun(Home, Answer) -> conclude(Answer, Filter, map_get(Home, ByHome), View, Deadline) end,
    gather(Places, maps:map(Conclude, Answers)).

%% After the deadline this member decides alone.
-spec homes(#view{}, integer()) -> [{node(), home()}].
homes(#view{in_step = InStep, released = {Old, _, _}}, Deadline) ->
    case now_ms() < Deadline of
        true -> [{node(), here} | [{node(Pid), Pid} || Pid <- InStep] ++ [{node(Pid), {released, Pid}} || Pid <- Old]];
        false -> [{node(), here}]
    end.

%% Rendezvous hashing: when a member comes or goes, only its own hashes change homes.
-spec home(cuckoo_filter:hash(), [{node(), Home}]) -> Home.
home(_, [{_, Home}]) ->
    Home;
home(Hash, Homes) ->
    element(3, lists:max([{erlang:phash2({Node, Hash}), Node, Home} || {Node, Home} <- Homes])).

-spec gather([home()], #{home() => results()}) -> results().
gather([], _) ->
    [];
gather([Home | Homes], ByHome) ->
    #{Home := [Result | Results]} = ByHome,
    [Result | gather(Homes, ByHome#{Home := Results})].

-spec conclude(term(), #cuckoo_filter{}, [cuckoo_filter:hash()], #view{}, integer()) -> results().
conclude({ok, Results}, _, _, _, _) ->
    Results;
conclude({decided, Verdicts}, Filter, Hashes, View, Deadline) ->
    Won = [Hash || {Hash, ok} <- lists:zip(Hashes, Verdicts)],
    case Won of
        [] -> Verdicts;
        _ -> replace_ok(Verdicts, submit(add, Filter, Won, View, Deadline))
    end;
conclude(gone, Filter, Hashes, View, Deadline) ->
    without_member(add_new, Filter, Hashes, View, Deadline);
conclude(again, #cuckoo_filter{name = Name} = Filter, Hashes, _, Deadline) ->
    timer:sleep(1),
    claim(Filter, Hashes, view(Name), Deadline);
%% The home may have stored these hashes for this caller, in which case no other caller gets an `ok'.
conclude(lost, #cuckoo_filter{name = Name} = Filter, Hashes, _, Deadline) ->
    conclude({decided, firsts(Hashes, #{})}, Filter, Hashes, view(Name), Deadline).

-spec replace_ok(Verdicts :: results(), results()) -> results().
replace_ok([], []) -> [];
replace_ok([ok | Verdicts], [Result | Results]) -> [Result | replace_ok(Verdicts, Results)];
replace_ok([Verdict | Verdicts], Results) -> [Verdict | replace_ok(Verdicts, Results)].

-spec firsts([cuckoo_filter:hash()], map()) -> results().
firsts([], _) -> [];
firsts([Hash | Rest], Seen) when is_map_key(Hash, Seen) -> [?EXISTS | firsts(Rest, Seen)];
firsts([Hash | Rest], Seen) -> [ok | firsts(Rest, Seen#{Hash => []})].

%%% While the owner restarts, or after it has stopped

%% Another member makes the write as its own. If there is none, the filter gets a write that has no
%% number, and so loses its label: the next member here will count its history as unknown.
-spec without_member(call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()], #view{}, integer()) -> results().
without_member(Call, #cuckoo_filter{ref = Ref, name = Name} = Filter, Hashes, #view{member = Last} = View, Deadline) ->
    Nodes = lists:uniq([node(Pid) || Pid <- View#view.in_step] ++ nodes()),
    case cuckoo_filter_view:member(Name) of
        Member when Member =:= none; Member =:= Last ->
            case forward(Nodes, Call, Filter, Hashes, Deadline) of
                {ok, Results} ->
                    repeat_here(Call, Filter, Hashes, Results);
                none ->
                    Results = here(Call, Name, Hashes),
                    cuckoo_filter_nif:set_label(Ref, <<>>),
                    tell_a_new_member(Call, Filter, Hashes, Results, Last, Deadline)
            end;
        _ ->
            submit(Call, Filter, Hashes, view(Name), Deadline)
    end.

-spec forward([node()], call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()], integer()) -> {ok, results()} | none.
forward([], _, _, _, _) ->
    none;
forward([Node | Nodes], Call, #cuckoo_filter{name = Name} = Filter, Hashes, Deadline) ->
    Left = Deadline - now_ms(),
    Request = {2, {write, Call, cuckoo_filter_view:hashing(Filter), Hashes, Left * 3 div 4}},
    case Left > 0 andalso cuckoo_filter_remote:ask(Node, Name, Request, Left) of
        {ok, _} = Ok -> Ok;
        _ -> forward(Nodes, Call, Filter, Hashes, Deadline)
    end.

%% A member that is about to restart will put a delete in its right order. A delete that is made here instead
%% could undo a later add.
-spec repeat_here(call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()], results()) -> results().
repeat_here(Call, #cuckoo_filter{name = Name}, Hashes, Results) when Call =:= add; Call =:= add_new ->
    replace_ok(Results, here(add, Name, [Hash || {Hash, ok} <- lists:zip(Hashes, Results)]));
repeat_here(Call, #cuckoo_filter{name = Name}, Hashes, Results) ->
    case cuckoo_filter_notes:get(Name, owner) of
        #ownership{state = stopped} ->
            _ = here(Call, Name, Hashes),
            Results;
        _ ->
            Results
    end.

%% A member that has started meanwhile may have read the label before it was erased.
-spec tell_a_new_member(call() | clear, #cuckoo_filter{}, [cuckoo_filter:hash()], results(), pid(), integer()) ->
    results().
tell_a_new_member(Call, #cuckoo_filter{name = Name} = Filter, Hashes, Results, Last, Deadline) ->
    case cuckoo_filter_view:member(Name) of
        Member when Member =:= none; Member =:= Last ->
            Results;
        _ when Call =:= add; Call =:= add_new ->
            conclude({decided, Results}, Filter, Hashes, view(Name), Deadline);
        _ ->
            _ = submit(Call, Filter, Hashes, view(Name), Deadline),
            Results
    end.

-spec here(call() | clear, term(), [cuckoo_filter:hash()]) -> results().
here(clear, Subject, []) ->
    ok = cuckoo_filter_handle:clear(Subject),
    [];
here(Call, Subject, Hashes) ->
    cuckoo_filter_batch:of_hashes(Call, Subject, Hashes).

-spec now_ms() -> integer().
now_ms() ->
    erlang:monotonic_time(millisecond).
