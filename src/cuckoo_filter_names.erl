%% Filters by name, in `persistent_term'.
-module(cuckoo_filter_names).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([whereis/1, lookup/1, register/1, register/2, unregister/1, is_name/1]).

-compile({no_auto_import, [register/2, whereis/1, unregister/1]}).

-spec whereis(term()) -> #cuckoo_filter{}.
whereis(Name) ->
    case lookup(Name) of
        undefined -> ?FAULT(unknown_name);
        Filter -> Filter
    end.

-spec lookup(term()) -> #cuckoo_filter{} | undefined.
lookup(Name) ->
    case is_name(Name) andalso persistent_term:get(?NAME_KEY(Name), undefined) of
        #cuckoo_filter{} = Filter -> Filter;
        _ -> undefined
    end.

%% One `put' replaces an earlier filter, so a reader finds either the old or the new.
-spec register(#cuckoo_filter{}) -> #cuckoo_filter{}.
register(#cuckoo_filter{name = undefined} = Filter) ->
    Filter;
register(#cuckoo_filter{name = Name} = Filter) ->
    persistent_term:put(?NAME_KEY(Name), Filter),
    Filter.

%% Names a filter that was filled first, so that no reader by name finds it half empty.
-spec register(#cuckoo_filter{}, term()) -> #cuckoo_filter{}.
register(Filter, Name) ->
    register(Filter#cuckoo_filter{name = Name}).

-spec unregister(term()) -> ok.
unregister(Name) ->
    case is_name(Name) andalso persistent_term:erase(?NAME_KEY(Name)) of
        true -> ok;
        false -> ?FAULT(unknown_name)
    end.

-spec is_name(term()) -> boolean().
is_name(#cuckoo_filter{}) -> false;
is_name(?ELIXIR(_)) -> false;
is_name(Term) -> cuckoo_filter_weight:is_light_key(Term).
