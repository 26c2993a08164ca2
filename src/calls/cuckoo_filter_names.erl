%% Filters by name, in `persistent_term'. Anyone reads them, and only the registrar writes.
-module(cuckoo_filter_names).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([whereis/1, lookup/1, entry/1, is_name/1, rebuilds/0]).
-export([put/2, erase/1, flush/0]).

-compile({no_auto_import, [whereis/1, put/2, erase/1]}).

%% Each change copies the map and makes the VM scan every process. And past this size a map hashes its keys.
-define(MOST_QUICK, 32).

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

-spec is_name(term()) -> boolean().
is_name(#cuckoo_filter{}) -> false;
is_name(?ELIXIR(_)) -> false;
is_name(Term) -> Term =/= undefined.

-spec rebuilds() -> [#rebuild{}].
rebuilds() ->
    [Rebuild || #rebuild{} = Rebuild <- maps:values(quick()) ++ [Entry || {?NAME_KEY(_), Entry} <- persistent_term:get()]].

-spec quick() -> #{atom() => #cuckoo_filter{} | #rebuild{}}.
quick() ->
    persistent_term:get(?QUICK_KEY, #{}).

%%% For the registrar

%% One `put' replaces an earlier entry, so a reader finds either the old or the new.
-spec put(term(), #cuckoo_filter{} | #rebuild{}) -> ok.
put(Name, Entry) ->
    Quick = quick(),
    case is_map_key(Name, Quick) orelse (is_atom(Name) andalso map_size(Quick) < ?MOST_QUICK andalso entry(Name) =:= undefined) of
        true -> persistent_term:put(?QUICK_KEY, Quick#{Name => Entry});
        false -> persistent_term:put(?NAME_KEY(Name), Entry)
    end.

-spec erase(term()) -> ok.
erase(Name) ->
    case quick() of
        #{Name := _} = Quick ->
            persistent_term:put(?QUICK_KEY, maps:remove(Name, Quick));
        #{} ->
            _ = persistent_term:erase(?NAME_KEY(Name)),
            ok
    end.

%% A write can land after its process was killed. Writes queue, so this one waits for that.
-spec flush() -> ok.
flush() ->
    erase(undefined).
