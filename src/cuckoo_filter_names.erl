%% Filters by name, in `persistent_term'.
-module(cuckoo_filter_names).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([whereis/1, lookup/1, entry/1, register/1, unregister/1, is_name/1]).

-compile({no_auto_import, [whereis/1, unregister/1]}).

-spec whereis(term()) -> #cuckoo_filter{}.
whereis(Name) ->
    case lookup(Name) of
        #cuckoo_filter{} = Filter -> Filter;
        _ -> ?FAULT(unknown_name)
    end.

-spec lookup(term()) -> #cuckoo_filter{} | undefined.
lookup(Name) ->
    case ?LOOKUP(Name) of
        #rebuild{old = Filter} -> Filter;
        Other -> Other
    end.

%% What a name stands for, be it a filter or a rebuild. `undefined' for what is no name.
-spec entry(term()) -> #cuckoo_filter{} | #rebuild{} | undefined.
entry(Term) ->
    case is_name(Term) of
        true -> ?LOOKUP(Term);
        false -> undefined
    end.

%% One `put' replaces an earlier filter, so a reader finds either the old or the new.
-spec register(#cuckoo_filter{}) -> #cuckoo_filter{}.
register(#cuckoo_filter{name = undefined} = Filter) ->
    Filter;
register(#cuckoo_filter{ref = Ref, name = Name} = Filter) ->
    %% The VM's hashing would never end on a name that expands without bound. Ours does.
    _ = cuckoo_filter_hash:builtin(Ref, Name),
    persistent_term:put(?NAME_KEY(Name), Filter),
    Filter.

-spec unregister(term()) -> ok.
unregister(Name) ->
    persistent_term:erase(?NAME_KEY(Name)) orelse ?FAULT(unknown_name),
    ok.

-spec is_name(term()) -> boolean().
is_name(#cuckoo_filter{}) -> false;
is_name(?ELIXIR(_)) -> false;
is_name(Term) -> Term =/= undefined.
