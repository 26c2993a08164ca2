%% Building a named filter anew, while it is in use.
%%
%% Meanwhile the name stands for a `#rebuild{}', by which every add finds both filters
%% (`cuckoo_filter_succession'). The registrar puts it there, and takes it away again.
-module(cuckoo_filter_rebuild).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([rebuild/3, quietly/3]).

-type result() :: {ok, #cuckoo_filter{}} | {error, not_enough_space | incompatible | rebuilding | {source_failed, term()}}.

-spec rebuild(term(), term(), term()) -> result().
rebuild(FilterOrName, Capacity, Fill) ->
    rebuild(FilterOrName, Capacity, Fill, fun(Name, Work) -> cuckoo_filter_events:span(rebuild, Name, Work) end).

%% With no event.
-spec quietly(term(), term(), term()) -> result().
quietly(FilterOrName, Capacity, Fill) ->
    rebuild(FilterOrName, Capacity, Fill, fun(_, Work) -> Work() end).

-spec rebuild(term(), term(), term(), fun((term(), fun(() -> result())) -> result())) -> result().
rebuild(FilterOrName, Capacity, Fill, Around) ->
    #cuckoo_filter{name = Name} = cuckoo_filter_handle:resolve_live(FilterOrName),
    is_function(Fill, 1) orelse ?FAULT(bad_fill),
    case start(Name, Capacity) of
        {ok, Rebuild, Empty} -> Around(Name, fun() -> fill(Rebuild, Empty, Fill) end);
        rebuilding -> {error, rebuilding}
    end.

-spec start(term(), term()) -> {ok, #rebuild{}, #cuckoo_filter{}} | rebuilding.
start(Name, Capacity) ->
    Old = cuckoo_filter_names:whereis(Name),
    %% Asked first, so as not to make a large filter in vain.
    case is_running(cuckoo_filter_names:entry(Name)) of
        true ->
            rebuilding;
        false ->
            Empty = cuckoo_filter_handle:new(Capacity, options(Old, Capacity)),
            New = Empty#cuckoo_filter{name = Name, is_rebuilt = true, cluster = Old#cuckoo_filter.cluster},
            cuckoo_filter_clock:set(New),
            Rebuild = #rebuild{old = Old, new = New, builder = self(), state = atomics:new(1, [])},
            case cuckoo_filter_registrar:start(Rebuild) of
                ok -> {ok, Rebuild, Empty};
                rebuilding -> rebuilding;
                changed -> start(Name, Capacity)
            end
    end.

-spec is_running(#rebuild{} | #cuckoo_filter{} | undefined) -> boolean().
is_running(#rebuild{builder = Builder}) -> is_process_alive(Builder);
is_running(_) -> false.

-spec options(#cuckoo_filter{}, term()) -> map().
options(#cuckoo_filter{ref = Ref, rate = Rate, hash_function = Fun}, Capacity) ->
    Options = #{grow := Grow} = cuckoo_filter_options:like(cuckoo_filter_options:from_settings(cuckoo_filter_nif:settings(Ref))),
    Sized = if is_float(Rate) -> Options#{false_positive_rate => Rate, fingerprint_size => undefined}; true -> Options end,
    Sized#{hash_function => Fun, grow := if is_integer(Grow) -> max(Grow, Capacity); true -> Grow end}.

-spec fill(#rebuild{}, #cuckoo_filter{}, fun((#cuckoo_filter{}) -> term())) -> result().
fill(#rebuild{new = New} = Rebuild, Empty, Fill) ->
    try cuckoo_filter_fill:judge(Fill(Empty), Empty) of
        ok ->
            case cuckoo_filter_registrar:finish(Rebuild) of
                ok -> {ok, New};
                name_lost -> ?FAULT(name_lost);
                Spoiled -> Spoiled
            end;
        Failure ->
            Failure
    after
        cuckoo_filter_registrar:abandon(Rebuild)
    end.
