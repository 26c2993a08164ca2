%% The record around a native filter: making one, naming it, and finding it again.
-module(cuckoo_filter_handle).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/2, wrap/3, resolve/1, resolve_live/1, ref/1, info/1]).
-export([whereis/1, lookup/1, register/1, register/2, unregister/1]).

-compile({no_auto_import, [register/2, whereis/1, unregister/1]}).

-spec new(term(), term()) -> #cuckoo_filter{}.
new(Capacity, Options) ->
    Wanted = cuckoo_filter_options:settings(Capacity, Options),
    {Name, HashFunction} = cuckoo_filter_options:identity(Options),
    Settings = cuckoo_filter_legacy:complete(cuckoo_filter_nif:plan(Wanted), HashFunction),
    Offsets = cuckoo_filter_legacy:offsets(Settings, HashFunction),
    Ref =
        case cuckoo_filter_nif:new(Settings, Offsets) of
            heavy -> cuckoo_filter_nif:new_dirty(Settings, Offsets);
            Made -> Made
        end,
    register(wrap(Ref, Name, HashFunction)).

%% The record for a native filter that has just been made. It is not registered yet.
-spec wrap(reference(), term(), cuckoo_filter:hash_function() | undefined) -> #cuckoo_filter{}.
wrap(Ref, Name, HashFunction) ->
    _ = cuckoo_filter_nif:collection_due(Ref) andalso erlang:garbage_collect(),
    Settings = #{fingerprint_size := Bits} = cuckoo_filter_nif:settings(Ref),
    Hashing =
        case Settings of
            #{legacy := undefined, custom_hash := false} -> builtin;
            #{legacy := undefined} -> custom;
            #{} -> {legacy, cuckoo_filter_legacy:hashing(Settings, HashFunction)}
        end,
    #cuckoo_filter{
        ref = Ref,
        hashing = Hashing,
        hash_function = HashFunction,
        fingerprint_size = Bits,
        name = Name
    }.

%% The record for a filter of either language, or for a name.
-spec resolve(term()) -> #cuckoo_filter{}.
resolve(#cuckoo_filter{} = Filter) -> Filter;
resolve(?ELIXIR(#cuckoo_filter{} = Filter)) -> Filter;
resolve(Name) -> whereis(Name).

%% As `resolve/1', for a caller that might not go on to find out that the filter is stale.
-spec resolve_live(term()) -> #cuckoo_filter{}.
resolve_live(FilterOrName) ->
    Filter = resolve(FilterOrName),
    _ = cuckoo_filter_nif:capacity(Filter#cuckoo_filter.ref),
    Filter.

-spec ref(term()) -> reference().
ref(Filter) ->
    (resolve(Filter))#cuckoo_filter.ref.

-spec whereis(term()) -> #cuckoo_filter{}.
whereis(Name) ->
    case lookup(Name) of
        undefined -> ?FAULT(unknown_name);
        Filter -> Filter
    end.

-spec lookup(term()) -> #cuckoo_filter{} | undefined.
lookup(Name) ->
    case persistent_term:get(?NAME_KEY(Name), undefined) of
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
    case persistent_term:erase(?NAME_KEY(Name)) of
        true -> ok;
        false -> ?FAULT(unknown_name)
    end.

-spec info(#cuckoo_filter{}) -> cuckoo_filter:info().
info(#cuckoo_filter{ref = Ref, name = Name, hash_function = HashFunction}) ->
    Usage = #{size := Size, slots := Slots} = cuckoo_filter_nif:usage(Ref),
    Options = cuckoo_filter_options:from_settings(cuckoo_filter_nif:settings(Ref)),
    maps:merge(Options, Usage#{
        load_factor => Size / Slots, name => Name, hash_function => HashFunction
    }).
