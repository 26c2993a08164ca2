%% Makes the record that wraps a native filter, and finds that record from a caller's argument.
-module(cuckoo_filter_handle).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/2, new_for_caller/2, wrap/3, register/2, publish/1, find/1, resolve/1, resolve_live/1, resolve_second/1]).
-export([ref/1, info/1, clear/1, rotate/1, for_caller/1, alone/1]).

-compile({no_auto_import, [register/2]}).

-spec new(term(), term()) -> #cuckoo_filter{}.
new(Capacity, Options) ->
    Wanted = cuckoo_filter_options:settings(Capacity, Options),
    {Name, HashFunction} = cuckoo_filter_options:identity(Options),
    Settings = cuckoo_filter_legacy:complete(Wanted, HashFunction),
    Offsets = cuckoo_filter_legacy:offsets(Settings, HashFunction),
    Filter = wrap(cuckoo_filter_nif:new(Settings, Offsets), Name, HashFunction),
    _ = Name =:= undefined orelse keep_from_owners(Filter),
    publish(Filter#cuckoo_filter{rate = cuckoo_filter_options:rate(Wanted)}).

-spec new_for_caller(term(), term()) -> #cuckoo_filter{}.
new_for_caller(Capacity, Given) ->
    Options = cuckoo_filter_options:to_map(Given),
    cuckoo_filter_options:check_keys(new, Options),
    new(Capacity, Options).

%% An owner would save the empty filter over its files. So would the next one, if it took those for its own.
-spec keep_from_owners(#cuckoo_filter{}) -> ok.
keep_from_owners(#cuckoo_filter{name = Name} = Filter) ->
    check_name(Filter),
    cuckoo_filter_notes:claimant(Name) =:= none orelse ?FAULT(owned_name),
    cuckoo_filter_notes:erase(Name, files).

%% A term that repeats shared parts can be too large for the VM ever to finish hashing. Our own hash has a limit, and
%% so raises for such a name first.
-spec check_name(#cuckoo_filter{}) -> ok.
check_name(#cuckoo_filter{ref = Ref, name = Name}) ->
    cuckoo_filter_hash:check_size(Ref, Name).

%% The record for a native filter that has just been made. It is not registered yet.
-spec wrap(cuckoo_filter_nif:made(), term(), cuckoo_filter:hash_function() | undefined) -> #cuckoo_filter{}.
wrap({ok, Ref, Collect}, Name, HashFunction) ->
    case Collect of
        true -> erlang:garbage_collect();
        false -> true
    end,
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

-spec register(term(), term()) -> #cuckoo_filter{}.
register(Name, Filter) ->
    cuckoo_filter_names:is_name(Name) orelse ?FAULT(bad_name),
    publish((resolve_second(Filter))#cuckoo_filter{name = Name, fed = undefined}).

%% Gives a filter the name in its record, if there is one.
-spec publish(#cuckoo_filter{}) -> #cuckoo_filter{}.
publish(#cuckoo_filter{name = undefined} = Filter) ->
    Filter;
publish(#cuckoo_filter{name = Name} = Filter) ->
    check_name(Filter),
    _ = alone(Filter),
    _ =
        case {cuckoo_filter_names:lookup(Name), cuckoo_filter_notes:get(Name, owner)} of
            {#cuckoo_filter{} = Current, #ownership{state = running}} -> alone(Current);
            _ -> free
        end,
    cuckoo_filter_expiry:inherit(Filter),
    cuckoo_filter_registrar:register(Filter),
    Filter.

%% Some owners replace their filter unasked: in a cluster with a source, on a timer, or at the end of a first fill. A
%% handle would keep the memory of the old one, so their handles hold only the name.
-spec for_caller(#cuckoo_filter{} | {ok, #cuckoo_filter{}} | Error) ->
    #cuckoo_filter{} | {ok, #cuckoo_filter{}} | Error.
for_caller(#cuckoo_filter{cluster = Cluster, is_replaceable = IsReplaceable, is_filled = IsFilled} = Filter) when
    Cluster =:= sourced; IsReplaceable; not IsFilled
->
    Filter#cuckoo_filter{ref = undefined, hashing = by_name};
for_caller({ok, Filter}) ->
    {ok, for_caller(Filter)};
for_caller(Other) ->
    Other.

%% Raises for a filter in a cluster. Use it in calls that would change one node's copy and not the others.
-spec alone(#cuckoo_filter{}) -> #cuckoo_filter{}.
alone(#cuckoo_filter{cluster = false} = Filter) -> Filter;
alone(#cuckoo_filter{}) -> ?FAULT(clustered).

%% The record for a filter of either language, or for a name.
-spec resolve(term()) -> #cuckoo_filter{}.
resolve(FilterOrName) ->
    find(cuckoo_filter_names:subject(FilterOrName)).

%% As `resolve/1', for a result of `cuckoo_filter_names:subject/1'.
-spec find(term()) -> #cuckoo_filter{}.
find(#cuckoo_filter{} = Filter) -> Filter;
find(Name) -> cuckoo_filter_names:whereis(Name).

%% As `resolve/1', but also raises if the native filter is gone. Use it where no later call would notice that.
-spec resolve_live(term()) -> #cuckoo_filter{}.
resolve_live(FilterOrName) ->
    Filter = resolve(FilterOrName),
    _ = cuckoo_filter_nif:settings(Filter#cuckoo_filter.ref),
    Filter.

%% As `resolve_live/1', for a call's second argument.
-spec resolve_second(term()) -> #cuckoo_filter{}.
resolve_second(FilterOrName) ->
    try
        resolve_live(FilterOrName)
    catch
        error:{cuckoo_filter_fault, Fault} -> ?FAULT({second, Fault})
    end.

-spec ref(term()) -> reference().
ref(Filter) ->
    (resolve(Filter))#cuckoo_filter.ref.

-spec clear(term()) -> ok.
clear(FilterOrName) ->
    Subject = cuckoo_filter_names:subject(FilterOrName),
    cuckoo_filter_succession:clear(Subject, find(Subject), fun(#cuckoo_filter{ref = Ref}) -> ?IN_TURN(clear(Ref)) end).

-spec rotate(term()) -> ok.
rotate(Filter) ->
    Ref = ref(alone(resolve(Filter))),
    ?IN_TURN(rotate(Ref)).

-spec info(#cuckoo_filter{}) -> cuckoo_filter:info().
info(#cuckoo_filter{ref = Ref, name = Name, hash_function = HashFunction} = Filter) ->
    Usage = #{size := Size, slots := Slots} = cuckoo_filter_nif:usage(Ref),
    Options = cuckoo_filter_options:from_settings(cuckoo_filter_nif:settings(Ref)),
    maps:merge(Options, Usage#{
        load_factor => Size / Slots,
        name => Name,
        hash_function => HashFunction,
        ttl => cuckoo_filter_expiry:ttl(Filter),
        cluster => false,
        owner => undefined
    }).
