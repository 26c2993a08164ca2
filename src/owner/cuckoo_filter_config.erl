%% Checks an owner's options, and gives them their defaults.
-module(cuckoo_filter_config).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([new/1]).

-define(DEFAULT_GENERATIONS, 8).
-define(DEFAULT_TIMEOUT, 5000).
%% The false-positive rate of a full filter with 32-bit fingerprints.
-define(CLUSTER_RATE, (8 * 0.95 / 16#ffffffff)).

-spec new(map()) -> #owner{}.
new(Given) ->
    cuckoo_filter_options:check_keys(owner, Given),
    IsClustered = cuckoo_filter_options:get(cluster, Given, false),
    {Timing, Options} = timing(IsClustered, for_cluster(IsClustered, cuckoo_filter_outline:hide_seed(Given))),
    {Name, _} = cuckoo_filter_options:identity(Options),
    Name =/= undefined orelse ?FAULT({missing_option, name}),
    check(Options),
    Source = cuckoo_filter_options:get(source, Options, undefined),
    Path = path(path, Options),
    HasJournal = cuckoo_filter_options:get(journal, Options, Path =/= undefined),
    #owner{
        name = Name,
        path = Path,
        has_journal = HasJournal,
        save_interval = cuckoo_filter_options:get(save_interval, Options, default_interval(HasJournal)),
        timing = Timing,
        source = Source,
        load = path(load, Options),
        refresh_interval = cuckoo_filter_options:get(refresh_interval, Options, infinity),
        waits = cuckoo_filter_options:get(wait, Options, true),
        on_mismatch = cuckoo_filter_options:get(on_mismatch, Options, stop),
        on_stop = cuckoo_filter_options:get(on_stop, Options, keep),
        cluster = kind_of_cluster(IsClustered, Source),
        cluster_timeout = cuckoo_filter_options:get(cluster_timeout, Options, ?DEFAULT_TIMEOUT),
        id = erlang:phash2(Options, 1 bsl 32),
        options = Options
    }.

-spec for_cluster(IsClustered :: boolean(), map()) -> map().
for_cluster(false, Options) ->
    Options;
for_cluster(true, #{seed := random}) ->
    ?FAULT({conflict, "members of a cluster need the same seed: give a number instead of random"});
for_cluster(true, Options) ->
    cuckoo_filter_options:get(legacy, Options, undefined) =:= undefined orelse
        ?FAULT({conflict, "a legacy filter cannot be in a cluster"}),
    _ = cuckoo_filter_options:get(unique, Options, true),
    with_width(Options#{unique => true}).

%% A delete from a unique filter also removes any look-alike, so by default a cluster makes those very rare. The key
%% `has_any_width' lets the owner take a filter that was made with another size.
-spec with_width(map()) -> map().
with_width(Options) ->
    case {lacks(fingerprint_size, Options) andalso lacks(false_positive_rate, Options), Options} of
        {false, _} -> Options;
        {true, #{compact := true}} -> Options#{false_positive_rate => ?CLUSTER_RATE, has_any_width => true};
        {true, _} -> Options#{fingerprint_size => 32, has_any_width => true}
    end.

-spec lacks(atom(), map()) -> boolean().
lacks(Key, Options) ->
    maps:get(Key, Options, undefined) =:= undefined.

-spec kind_of_cluster(IsClustered :: boolean(), Source :: term()) -> false | united | sourced.
kind_of_cluster(false, _) -> false;
kind_of_cluster(true, undefined) -> united;
kind_of_cluster(true, _) -> sourced.

%% Raises unless the options go together.
-spec check(map()) -> ok.
check(#{load := Path} = Options) when Path =/= undefined ->
    case cuckoo_filter_options:besides([name, load, hash_function, refresh_interval, on_stop], Options) of
        [] ->
            ok;
        [Key | _] ->
            Text = "load goes only with name, hash_function, refresh_interval and on_stop: leave out ",
            ?FAULT({conflict, Text ++ atom_to_list(Key)})
    end;
check(Options) ->
    is_map_key(capacity, Options) orelse ?FAULT({missing_option, capacity}),
    _ = cuckoo_filter_shape:planned(Options),
    Refreshes = cuckoo_filter_options:get(refresh_interval, Options, infinity) =/= infinity,
    cuckoo_filter_options:get(journal, Options, false) andalso lacks(path, Options) andalso
        ?FAULT({conflict, "a journal needs the option path"}),
    Refreshes andalso lacks(source, Options) andalso
        ?FAULT({conflict, "refresh_interval needs the option source or load"}),
    lacks(source, Options) orelse lacks(path, Options) orelse Refreshes orelse
        cuckoo_filter_options:get(cluster, Options, false) orelse
        ?FAULT(
            {conflict,
                "each start replaces the snapshot at the path with what the source has. If the source has every key, "
                "leave out path, or give refresh_interval to keep the snapshot for when the source fails. If the "
                "snapshot has keys of its own, leave out source"}
        ),
    ok.

-spec path(path | load, map()) -> binary() | undefined.
path(Key, Options) ->
    case maps:get(Key, Options, undefined) of
        undefined -> undefined;
        Chars -> filename:absname(cuckoo_filter_snapshot:native_path(Chars))
    end.

-spec default_interval(HasJournal :: boolean()) -> pos_integer().
default_interval(true) -> 1000;
default_interval(false) -> 60000.

%% Also returns the options, because a `ttl' sets a default for `generations'.
-spec timing(IsAligned :: boolean(), map()) -> {cuckoo_filter_nif:timing(), map()}.
timing(IsAligned, #{ttl := infinity} = Options) ->
    timing(IsAligned, maps:remove(ttl, Options));
timing(IsAligned, Options) ->
    case cuckoo_filter_options:get(ttl, Options, undefined) of
        undefined ->
            {undefined, Options};
        Ttl ->
            Generations = cuckoo_filter_options:get(generations, Options, ?DEFAULT_GENERATIONS),
            {{Ttl, IsAligned}, Options#{generations => Generations}}
    end.
