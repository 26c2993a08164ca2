%% The fill that an owner's start waits for. `cuckoo_filter_refresher' makes the fills that it does not wait for.
-module(cuckoo_filter_first_fill).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([of_new/2, finish/2]).

%% In a cluster, the member calls the source once it has heard from the others.
-spec of_new(#cuckoo_filter{}, #owner{}) -> {ok, #cuckoo_filter{}} | {error, {source_failed, term()}}.
of_new(Filter, #owner{source = undefined, cluster = false}) ->
    {ok, Filter};
of_new(Filter, #owner{waits = Waits, cluster = Cluster}) when not Waits; Cluster =/= false ->
    {ok, Filter#cuckoo_filter{is_filled = Waits}};
of_new(Filter, #owner{name = Name, source = Source}) ->
    cuckoo_filter_events:span(fill, Name, fun() ->
        case cuckoo_filter_fill:verdict(cuckoo_filter_fill:from_source(Name, Source, Filter), Filter, 0) of
            {ok, []} -> cuckoo_filter_outcomes:note(Name, fill, {ok, Filter});
            {error, Reason} -> cuckoo_filter_fill:start_error(Reason)
        end
    end).

%% An earlier owner that did not wait may have left its filter unfilled. This owner may be one that waits, or have no
%% source.
-spec finish(#cuckoo_filter{}, #owner{}) -> {ok, #cuckoo_filter{}} | {error, {source_failed, term()}}.
finish(#cuckoo_filter{is_filled = false} = Filter, #owner{source = undefined} = Owner) ->
    finish(Filter, Owner#owner{source = fun(_) -> ok end, waits = true});
finish(#cuckoo_filter{is_filled = false}, #owner{name = Name, source = Source, waits = true}) ->
    case cuckoo_filter_rebuild:refill(Name, Source) of
        {ok, _} = Filled -> Filled;
        {error, Reason} -> cuckoo_filter_fill:start_error(Reason)
    end;
finish(Filter, _) ->
    {ok, Filter}.
