%% How an owner gets its filter: it takes the one that has the name, loads its snapshot, or creates a new one.
-module(cuckoo_filter_startup).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([start/1]).

-export_type([started/0]).

-type started() :: {ok, cuckoo_filter_member:found(), #cuckoo_filter{}} | {error, cuckoo_filter:owner_error()}.
-type stored() :: cuckoo_filter_stored:stored().

%% Returns the filter. One that was loaded or created does not have the name yet.
-spec start(#owner{}) -> started().
start(#owner{name = Name, path = Path, files = Files, id = Id} = Owner) ->
    case {cuckoo_filter_names:lookup(Name), cuckoo_filter_notes:get(Name, owner)} of
        {undefined, _} ->
            case cuckoo_filter_stored:read(fun() -> ?IN_TURN(adopt(Files, Owner#owner.has_journal)) end, Owner) of
                {ok, Loaded} -> {ok, loaded, found(Loaded, Owner)};
                {error, Reason} -> {error, {bad_snapshot, Path, Reason}};
                Stored -> create(Stored, Owner)
            end;
        %% This is a restart after a crash. It must not fail, or the supervisor would give up.
        {Live, #ownership{state = running, id = Id}} ->
            {ok, live, Live};
        {Live, #ownership{state = stopped, id = Id}} ->
            adopt(Live, none, Owner);
        %% A new owner checks its snapshot even though the filter is live, so that a wrong path shows at once.
        {Live, _} ->
            case cuckoo_filter_stored:read(fun() -> cuckoo_filter_nif:load(Path) end, Owner) of
                {error, {options_differ, _}} when Live#cuckoo_filter.is_rebuilt -> adopt(Live, none, Owner);
                %% Its first save keeps the journal under another name.
                {error, journal_without_snapshot} -> adopt(Live, none, Owner);
                {error, Reason} -> {error, {bad_snapshot, Path, Reason}};
                Stored -> adopt(Live, Stored, Owner)
            end
    end.

%% A filter that has had no owner for a while may lack rows, so it is stale until the source has been called.
-spec found(#cuckoo_filter{}, #owner{}) -> #cuckoo_filter{}.
found(#cuckoo_filter{is_filled = IsFilled} = Filter, #owner{source = Source} = Owner) ->
    prepare(Filter#cuckoo_filter{is_stale = IsFilled andalso Source =/= undefined}, Owner).

%% Applies the two options that an owner may change in an existing filter: the `ttl', and a higher `grow'.
-spec prepare(#cuckoo_filter{}, #owner{}) -> #cuckoo_filter{}.
prepare(#cuckoo_filter{ref = Ref} = Filter, #owner{timing = Timing, options = Options}) ->
    case {cuckoo_filter_nif:settings(Ref), cuckoo_filter_shape:planned(Options)} of
        {#{grow_to := Before}, #{grow_to := Limit}} when Before > 0, Limit > Before ->
            ?IN_TURN(raise_limit(Ref, Limit));
        _ ->
            ok
    end,
    cuckoo_filter_expiry:keep(Filter, Timing),
    Filter.

-spec create(stored(), #owner{}) -> started().
create(Stored, #owner{options = #{capacity := Capacity} = Options} = Owner) ->
    Filter = prepare(cuckoo_filter_handle:new(Capacity, maps:remove(name, Options)), Owner),
    case cuckoo_filter_first_fill:of_new(Filter, Owner) of
        {ok, Created} -> after_discarding(Stored, Owner, {ok, created, Created});
        Error -> Error
    end.

%% A live filter is never replaced, since that would lose its elements.
-spec adopt(#cuckoo_filter{}, stored(), #owner{}) -> started().
adopt(#cuckoo_filter{ref = Ref, is_rebuilt = IsRebuilt} = Live, Stored, Owner) ->
    #owner{name = Name, options = Options} = Owner,
    Resized =
        case {IsRebuilt, Options} of
            {false, _} -> [];
            {true, #{compact := true}} -> [capacity, false_positive_rate];
            {true, #{}} -> [capacity, fingerprint_size, grow]
        end,
    case
        [Each || {Key, _, _} = Each <- cuckoo_filter_shape:differences(Ref, Options), not lists:member(Key, Resized)]
    of
        [] ->
            after_discarding(Stored, Owner, {ok, live, found(Live, Owner)});
        Differences when Owner#owner.on_mismatch =:= stop ->
            {error, {name_taken, Name, {options_differ, Differences}}};
        Differences ->
            cuckoo_filter_stored:warn(Owner, "keeps the live filter", Differences),
            after_discarding(Stored, Owner, {ok, live, found(Live, Owner)})
    end.

-spec after_discarding(stored(), #owner{}, started()) -> started().
after_discarding({discard, Differences}, #owner{path = Path} = Owner, Started) ->
    case cuckoo_filter_stored:discard(Differences, Owner) of
        ok -> Started;
        {error, Reason} -> {error, {bad_snapshot, Path, Reason}}
    end;
after_discarding(_, _, Started) ->
    Started.
