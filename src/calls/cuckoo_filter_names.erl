%% Filters by name, in `persistent_term'. Anyone reads them, and only the registrar writes.
%%
%% A filter that waits for its first fill is stored as `{unfilled, Filter}'. The quick calls do not know that form, so
%% each write takes the way through `cuckoo_filter_succession'.
-module(cuckoo_filter_names).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([whereis/1, lookup/1, subject/1, entry/1, is_name/1, all/0, rebuilds/0, owned_as/1]).
-export([put/2, erase/1, flush/0]).

-compile({no_auto_import, [whereis/1, put/2, erase/1]}).

%% The most names in the shared map. Each change copies that map and makes the VM scan every process, and a
%% larger map would be slower to read because it hashes its keys.
-define(MOST_QUICK, 32).

-type stored() :: #cuckoo_filter{} | #rebuild{} | {unfilled, #cuckoo_filter{}}.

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
        {unfilled, Filter} -> Filter;
        Other -> Other
    end.

%% What a caller's argument stands for: a record, or a name.
-spec subject(term()) -> term().
subject(#cuckoo_filter{name = undefined} = Filter) ->
    Filter;
subject(#cuckoo_filter{name = Name, hashing = Hashing} = Filter) ->
    case Hashing =:= by_name orelse cuckoo_filter_diversion:leads_to_name(Filter) of
        true -> Name;
        false -> Filter
    end;
subject(?ELIXIR(#cuckoo_filter{} = Filter)) ->
    subject(Filter);
subject(Name) ->
    Name.

%% Returns the filter or the rebuild that a subject's name stands for, or `undefined'.
-spec entry(term()) -> #cuckoo_filter{} | #rebuild{} | undefined.
entry(Subject) ->
    case is_name(Subject) andalso ?LOOKUP(Subject) of
        false -> undefined;
        {unfilled, Filter} -> Filter;
        Entry -> Entry
    end.

-spec is_name(term()) -> boolean().
is_name(#cuckoo_filter{}) -> false;
is_name(?ELIXIR(_)) -> false;
is_name(Term) -> Term =/= undefined.

%% A name under which the filter has a running owner. A handle may be from before its filter got that name. Only then
%% are all owners looked at.
-spec owned_as(#cuckoo_filter{}) -> {value, term()} | false.
owned_as(#cuckoo_filter{ref = Ref, name = Name}) ->
    IsOwnedAs = fun(Each) ->
        case lookup(Each) of
            #cuckoo_filter{ref = Ref} -> cuckoo_filter_notes:living_owner(Each) =/= none;
            _ -> false
        end
    end,
    case IsOwnedAs(Name) of
        true -> {value, Name};
        false -> lists:search(IsOwnedAs, cuckoo_filter_notes:owned())
    end.

-spec all() -> [term()].
all() ->
    lists:sort([Name || {Name, _} <- stored()]).

-spec rebuilds() -> [#rebuild{}].
rebuilds() ->
    [Rebuild || {_, #rebuild{} = Rebuild} <- stored()].

-spec stored() -> [{term(), stored()}].
stored() ->
    maps:to_list(quick()) ++ [{Name, Entry} || {?NAME_KEY(Name), Entry} <- persistent_term:get()].

-spec quick() -> #{atom() => stored()}.
quick() ->
    persistent_term:get(?QUICK_KEY, #{}).

%%% For the registrar

%% One `put' replaces an earlier entry, so a reader finds either the old or the new.
-spec put(term(), #cuckoo_filter{} | #rebuild{}) -> ok.
put(Name, #cuckoo_filter{is_filled = false, cluster = false} = Filter) -> store(Name, {unfilled, Filter});
put(Name, Entry) -> store(Name, Entry).

-spec store(term(), stored()) -> ok.
store(Name, Entry) ->
    Quick = quick(),
    HasRoom = is_atom(Name) andalso map_size(Quick) < ?MOST_QUICK,
    case is_map_key(Name, Quick) orelse (HasRoom andalso entry(Name) =:= undefined) of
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

%% A write to `persistent_term' can take effect after its process was killed. Writes are queued, so making
%% another one waits for any such write.
-spec flush() -> ok.
flush() ->
    erase(undefined).
