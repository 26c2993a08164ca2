%% Building a named filter anew, while it is in use.
%%
%% Meanwhile the name stands for a `#rebuild{}', by which every add finds both filters. A
%% process watches the builder, and gives the name back to the old filter if that dies.
-module(cuckoo_filter_rebuild).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([rebuild/3, follow/3]).

-define(RUNNING, 0).
-define(SPOILED, 1).
-define(FINISHED, 2).

-spec rebuild(term(), term(), term()) -> {ok, #cuckoo_filter{}} | {error, not_enough_space | rebuilding}.
rebuild(FilterOrName, Capacity, Fill) ->
    #cuckoo_filter{name = Name} = cuckoo_filter_handle:resolve_live(FilterOrName),
    is_function(Fill, 1) orelse ?FAULT(bad_fill),
    Builder = self(),
    {Watcher, Monitor} = spawn_monitor(fun() -> watch(Name, Builder) end),
    try alone(Name, fun() -> start(Name, Capacity) end) of
        #rebuild{new = New} = Rebuild ->
            try
                _ = Fill(New),
                alone(Name, fun() -> finish(Name, Rebuild) end)
            after
                abandon(Name, Builder)
            end;
        rebuilding ->
            {error, rebuilding}
    after
        demonitor(Monitor, [flush]),
        exit(Watcher, kill)
    end.

%% Repeats in the new filter an add that gave `Result' in the old one. If the new one cannot take
%% it, the rebuild fails, or if it is too late for that, the add does.
-spec follow(#rebuild{}, Result, fun((#cuckoo_filter{}) -> term())) -> Result | {error, not_enough_space}.
follow(#rebuild{new = New, state = State}, Result, Add) ->
    case atomics:get(State, 1) =:= ?SPOILED orelse Add(New) of
        {error, Reason} when Reason =/= already_exists ->
            case atomics:compare_exchange(State, 1, ?RUNNING, ?SPOILED) of
                ?FINISHED -> {error, not_enough_space};
                _ -> Result
            end;
        _ ->
            Result
    end.

-spec start(term(), term()) -> #rebuild{} | rebuilding.
start(Name, Capacity) ->
    Builder = builder(Name),
    case Builder =/= none andalso is_process_alive(Builder) of
        true ->
            rebuilding;
        false ->
            Old = cuckoo_filter_names:whereis(Name),
            New = cuckoo_filter_handle:new(Capacity, options(Old, Capacity)),
            Rebuild = #rebuild{old = Old, new = New, builder = self(), state = atomics:new(1, [])},
            persistent_term:put(?NAME_KEY(Name), Rebuild),
            Rebuild
    end.

-spec options(#cuckoo_filter{}, term()) -> map().
options(#cuckoo_filter{rate = Rate} = Old, Capacity) ->
    Options = #{grow := Grow} = cuckoo_filter_handle:info(Old),
    Options#{
        name := undefined,
        false_positive_rate := Rate,
        fingerprint_size := if is_float(Rate) -> undefined; true -> map_get(fingerprint_size, Options) end,
        grow := if is_integer(Grow) -> max(Grow, Capacity); true -> Grow end
    }.

-spec finish(term(), #rebuild{}) -> {ok, #cuckoo_filter{}} | {error, not_enough_space}.
finish(Name, #rebuild{new = New, state = State} = Rebuild) ->
    ?LOOKUP(Name) =:= Rebuild orelse ?FAULT(name_lost),
    #{refused := Refused} = cuckoo_filter_handle:info(New),
    case Refused =:= 0 andalso atomics:compare_exchange(State, 1, ?RUNNING, ?FINISHED) of
        ok -> {ok, cuckoo_filter_names:register(New#cuckoo_filter{name = Name, is_rebuilt = true})};
        _ -> {error, not_enough_space}
    end.

-spec watch(term(), pid()) -> ok.
watch(Name, Builder) ->
    Monitor = monitor(process, Builder),
    receive
        {'DOWN', Monitor, _, _, _} -> abandon(Name, Builder)
    end.

-spec abandon(term(), pid()) -> ok.
abandon(Name, Builder) ->
    alone(Name, fun() ->
        _ = builder(Name) =:= Builder andalso cuckoo_filter_names:register(cuckoo_filter_names:whereis(Name)),
        ok
    end).

-spec builder(term()) -> pid() | none.
builder(Name) ->
    case ?LOOKUP(Name) of
        #rebuild{builder = Builder} -> Builder;
        _ -> none
    end.

%% A lock on this node alone, which goes with its holder.
-spec alone(term(), fun(() -> Result)) -> Result.
alone(Name, Work) ->
    case global:trans({{?MODULE, Name}, self()}, Work, [node()], 0) of
        aborted -> timer:sleep(1), alone(Name, Work);
        Result -> Result
    end.
