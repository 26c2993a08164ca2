%% Calls on a list of elements. In each step the NIF handles as many elements as fit in a timeslice. An element
%% that the NIF cannot handle gets a call of its own, and the steps then continue after it.
-module(cuckoo_filter_batch).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([add/2, results/3, of_hashes/3, hash_ahead/3]).

%% How many elements a hash function is called for before their hashes are applied.
-define(HASHED_AHEAD, 256).

-type call() :: contains | add | add_new | delete.
-type part() ::
    cuckoo_filter_nif:packed() | {single, cuckoo_filter_nif:result()} | {last, [cuckoo_filter_nif:result()]}.
%% The results so far, in reverse order.
-type done() :: [part()].

-spec add(term(), term()) -> ok | {error, {not_enough_space, nonempty_maybe_improper_list()}}.
add(FilterOrName, Elements) ->
    case run(add, FilterOrName, Elements) of
        {_, []} -> ok;
        {_, Rest} -> {error, {not_enough_space, Rest}}
    end.

-spec results(call(), term(), term()) -> [cuckoo_filter_nif:result()].
results(Call, FilterOrName, Elements) ->
    {Done, []} = run(Call, FilterOrName, Elements),
    lists:foldl(fun unpack/2, [], Done).

%% Returns a result for each hash in this very filter, whatever has become of its name. Once an add is refused, all the
%% later adds count as refused too.
-spec of_hashes(call(), #cuckoo_filter{}, [cuckoo_filter:hash()]) -> [cuckoo_filter_nif:result()].
of_hashes(Call, Filter, [Hash]) ->
    [cuckoo_filter_call:run(Call, Filter, hash, Hash)];
of_hashes(Call, Filter, Hashes) ->
    case steps(Call, Filter#cuckoo_filter{name = undefined}, hash, Hashes, []) of
        {_, Refused} when Call =:= add ->
            lists:duplicate(length(Hashes) - length(Refused), ok) ++ [{error, not_enough_space} || _ <- Refused];
        {Done, []} ->
            lists:foldl(fun unpack/2, [], Done)
    end.

-spec unpack(part(), [cuckoo_filter_nif:result()]) -> [cuckoo_filter_nif:result()].
unpack({single, Result}, Tail) -> [Result | Tail];
unpack({last, Results}, []) -> Results;
unpack({last, Results}, Tail) -> Results ++ Tail;
unpack(Packed, Tail) -> cuckoo_filter_nif:unpack(Packed, Tail).

%% Returns the results, and the rest of the list starting with the first element that was refused.
-spec run(call(), term(), term()) -> {done(), maybe_improper_list()}.
run(_, FilterOrName, []) ->
    _ = cuckoo_filter_handle:resolve_live(FilterOrName),
    {[], []};
run(Call, FilterOrName, Elements) ->
    _ = ?IS_ADD(Call) andalso cuckoo_filter_diversion:note_add(FilterOrName),
    steps(Call, FilterOrName, element, Elements, []).

%% A name is looked up for each step, as it would be for each single call.
-spec steps(call(), term(), cuckoo_filter_call:kind(), term(), done()) -> {done(), maybe_improper_list()}.
steps(_, _, _, [], Done) ->
    {Done, []};
steps(Call, FilterOrName, Kind, Keys, Done) ->
    Subject = cuckoo_filter_names:subject(FilterOrName),
    case step(Call, target(Call, Subject), Kind, Keys, Done) of
        {go_on, More, Rest} ->
            steps(Call, FilterOrName, Kind, Rest, More);
        {refused, More, Rest} ->
            {More, Rest};
        single ->
            case cuckoo_filter_call:run(Call, Subject, Kind, hd(Keys)) of
                {error, _} when Call =:= add -> {Done, Keys};
                Result -> steps(Call, FilterOrName, Kind, tl(Keys), keep(Call, {single, Result}, Done))
            end
    end.

%% A write that may have to reach two filters gets a call of its own.
-spec target(call(), term()) -> #cuckoo_filter{} | single.
target(Call, Subject) ->
    case cuckoo_filter_names:entry(Subject) of
        undefined -> cuckoo_filter_handle:find(Subject);
        #rebuild{old = Filter} when Call =:= contains; Call =:= delete, Filter#cuckoo_filter.is_filled -> Filter;
        #rebuild{} -> single;
        #cuckoo_filter{is_filled = false, cluster = false} when Call =/= contains -> single;
        Filter -> Filter
    end.

-spec step(call(), #cuckoo_filter{} | single, cuckoo_filter_call:kind(), term(), done()) ->
    {go_on | refused, done(), Rest :: term()} | single.
step(_, _, _, Keys, _) when not is_list(Keys) ->
    ?FAULT(bad_list);
step(_, single, _, _, _) ->
    single;
step(Call, #cuckoo_filter{ref = Ref, hashing = Hashing}, Kind, Keys, Done) when Hashing =:= builtin; Kind =:= hash ->
    case cuckoo_filter_wait:holding(Ref, cuckoo_filter_nif:step(Ref, Call, Keys, Kind =:= hash)) of
        {error, {not_enough_space, Refused}} -> {refused, Done, Refused};
        {done, Results} -> {go_on, [{last, Results} | Done], []};
        {0, _, _} -> single;
        {_, Packed, Rest} -> {go_on, keep(Call, Packed, Done), Rest}
    end;
step(Call, Filter, element, Elements, Done) ->
    {Hashes, Rest} = hash_ahead(fun(Element) -> cuckoo_filter_hash:hash(Filter, Element) end, Elements, ?HASHED_AHEAD),
    %% The hashes may mean nothing to the next filter of that name.
    case steps(Call, Filter#cuckoo_filter{name = undefined}, hash, Hashes, Done) of
        {More, []} -> {go_on, More, Rest};
        {More, Refused} -> {refused, More, lists:nthtail(length(Hashes) - length(Refused), Elements)}
    end.

-spec keep(call(), part(), done()) -> done().
keep(add, _, Done) -> Done;
keep(_, Results, Done) -> [Results | Done].

%% Returns the hashes of the first `Count' elements, and the rest of the list.
-spec hash_ahead(fun((term()) -> cuckoo_filter:hash()), term(), non_neg_integer()) -> {[cuckoo_filter:hash()], term()}.
hash_ahead(Hash, Elements, Count) ->
    hash_ahead(Hash, Elements, Count, []).

-spec hash_ahead(fun((term()) -> cuckoo_filter:hash()), term(), non_neg_integer(), [cuckoo_filter:hash()]) ->
    {[cuckoo_filter:hash()], term()}.
hash_ahead(Hash, [Element | Rest], Count, Hashes) when Count > 0 ->
    hash_ahead(Hash, Rest, Count - 1, [Hash(Element) | Hashes]);
hash_ahead(_, Rest, _, Hashes) ->
    {lists:reverse(Hashes), Rest}.
