%% The record around a native filter: making one, and finding it in a caller's argument.
-module(cuckoo_filter_handle).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/2, wrap/3, resolve/1, resolve_live/1, ref/1, info/1]).

-spec new(term(), term()) -> #cuckoo_filter{}.
new(Capacity, Options) ->
    Wanted = cuckoo_filter_options:settings(Capacity, Options),
    {Name, HashFunction} = cuckoo_filter_options:identity(Options),
    Settings = cuckoo_filter_legacy:complete(Wanted, HashFunction),
    Offsets = cuckoo_filter_legacy:offsets(Settings, HashFunction),
    Ref =
        case cuckoo_filter_nif:new(Settings, Offsets) of
            heavy -> cuckoo_filter_nif:new_dirty(Settings, Offsets);
            Made -> Made
        end,
    cuckoo_filter_names:register(wrap(Ref, Name, HashFunction)).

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
resolve(Name) -> cuckoo_filter_names:whereis(Name).

%% As `resolve/1', for a caller that might not go on to find out that the filter is stale.
-spec resolve_live(term()) -> #cuckoo_filter{}.
resolve_live(FilterOrName) ->
    Filter = resolve(FilterOrName),
    _ = cuckoo_filter_nif:capacity(Filter#cuckoo_filter.ref),
    Filter.

-spec ref(term()) -> reference().
ref(Filter) ->
    (resolve(Filter))#cuckoo_filter.ref.

-spec info(#cuckoo_filter{}) -> cuckoo_filter:info().
info(#cuckoo_filter{ref = Ref, name = Name, hash_function = HashFunction}) ->
    Usage = #{size := Size, slots := Slots} = cuckoo_filter_nif:usage(Ref),
    Options = cuckoo_filter_options:from_settings(cuckoo_filter_nif:settings(Ref)),
    maps:merge(Options, Usage#{
        load_factor => Size / Slots, name => Name, hash_function => HashFunction
    }).
