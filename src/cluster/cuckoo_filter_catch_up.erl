%% The slow work of a member, each piece in a process of its own.
-module(cuckoo_filter_catch_up).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([discover/3, fetch/4, fill/1, refill/1, patience/2]).

%% A copy of more than this many bytes comes in several parts.
-define(ONE_PART, 4000000).

%% Returns when this node knows the members on all connected nodes, and their writers know it.
-spec discover(term(), pid(), pos_integer()) -> ok.
discover(Name, Member, Timeout) ->
    Answers = cuckoo_filter_cluster:ask_all([{Node, {discover, Member}} || Node <- nodes()], Name, Timeout),
    cuckoo_filter_roster:await(Name, [Pid || {ok, [_ | _] = Pids} <- Answers, Pid <- Pids]).

%% How long a part may take: the timeout, and a second for each 10 MB of the filter.
-spec patience(term(), pos_integer()) -> pos_integer().
patience(Name, Timeout) ->
    Timeout + memory(Name) div 10000.

-spec memory(term()) -> pos_integer().
memory(Name) ->
    map_get(memory, cuckoo_filter_handle:info(element(2, cuckoo_filter_copy:find(Name)))).

%% Takes in another member's copy.
-spec fetch(pid(), pid(), #owner{}, pos_integer()) -> ok | {error, term()}.
fetch(Donor, Member, #owner{name = Name} = Owner, Timeout) ->
    Count = hd([Parts || Parts <- [1, 2, 4], memory(Name) =< Parts * ?ONE_PART] ++ [8]),
    Fetch = fun(Index) ->
        %% The part before this one is garbage.
        erlang:garbage_collect(),
        case cuckoo_filter_cluster:ask(node(Donor), Name, {part, Member, Index, Count}, patience(Name, Timeout)) of
            {ok, Part} -> absorb(Part, Owner);
            Error -> Error
        end
    end,
    cuckoo_filter_events:span(catch_up, Name, fun() -> until_error(Fetch, lists:seq(0, Count - 1)) end).

-spec absorb(cuckoo_filter_copy:part(), #owner{}) -> ok | {error, term()}.
absorb(#{shape := Shape, chunks := Chunks, date := Date, clock := Clock}, #owner{name = Name}) ->
    Provenance =
        case {Date, Clock} of
            {{_, _}, {Wall, Period}} -> {Date, Wall, Period};
            _ -> undefined
        end,
    Into = fun(#cuckoo_filter{ref = Ref} = Filter) ->
        Absorb = fun(Chunk) ->
            cuckoo_filter_wait:in_steps(fun(Entry) -> cuckoo_filter_nif:absorb_chunk(Ref, Chunk, Entry, Provenance) end)
        end,
        case cuckoo_filter_copy:compare(cuckoo_filter_copy:shape(Filter), Shape) of
            copies -> until_error(Absorb, Chunks);
            _ -> {error, incompatible}
        end
    end,
    {Subject, Current} = cuckoo_filter_copy:find(Name),
    cuckoo_filter_succession:follow(Subject, Current, Into(Current), Into).

-spec until_error(fun((Item) -> ok | Error), [Item]) -> ok | Error.
until_error(_, []) ->
    ok;
until_error(Work, [Item | Items]) ->
    case Work(Item) of
        ok -> until_error(Work, Items);
        Error -> Error
    end.

%% The first fill of a new copy.
-spec fill(#owner{}) -> ok | {error, term()}.
fill(#owner{name = Name} = Owner) ->
    {_, Filter} = cuckoo_filter_copy:find(Name),
    cuckoo_filter_startup:fill(Filter#cuckoo_filter{name = undefined, cluster = false}, Owner).

-spec refill(#owner{}) -> ok | {error, term()}.
refill(#owner{name = Name, source = Source}) ->
    {Subject, Filter} = cuckoo_filter_copy:find(Name),
    #{capacity := Capacity} = cuckoo_filter_handle:info(Filter),
    cuckoo_filter_events:span(catch_up, Name, fun() ->
        case cuckoo_filter_rebuild:quietly(Subject, Capacity, fun(New) -> cuckoo_filter_fill:from_source(Name, Source, New) end) of
            {ok, _} -> ok;
            Error -> Error
        end
    end).
