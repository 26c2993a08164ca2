%% The sentences for `{error, Reason}' results, which say what has happened and what to do.
-module(cuckoo_filter_reasons).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([sentence/1, sentence/2, advice/1, differences/2]).

-spec sentence(term()) -> string().
sentence(Reason) ->
    sentence(Reason, #{}).

%% As `sentence/1', for a filter with these options. It takes any term, since callers pass what they have caught.
-spec sentence(term(), map()) -> string().
sentence(Reason, Options) ->
    try
        explain(Reason, Options)
    catch
        error:_ -> unknown(Reason)
    end.

-spec explain(term(), map()) -> string().
explain(not_enough_space, Options) ->
    explain({not_enough_space, []}, Options) ++ " A merge needs room for the elements of both filters.";
explain({not_enough_space, _Rest}, Options) ->
    "The filter has no room. " ++ advice(Options);
explain({source_failed, not_enough_space}, Options) ->
    "The source had more elements than fit. " ++ advice(Options);
explain({options_differ, Differences}, Options) ->
    differences(Differences, Options) ++
        ": give the options that it was made with, or set on_mismatch to keep or discard.";
explain({bad_snapshot, Path, not_a_snapshot}, _) ->
    format(
        "The file ~ts is empty, or is something other than a snapshot, and was left as it is. Check the path, and "
        "whatever wrote the file. Then put a snapshot there, or remove the file.",
        [Path]
    );
explain({bad_snapshot, Path, Reason}, Options) ->
    format("The snapshot ~ts cannot be used, and was left as it is. ~ts", [Path, sentence(Reason, Options)]);
explain({name_taken, Name, Reason}, Options) ->
    format(
        "Another filter is named ~0tp. ~ts If an owner that has stopped left it behind, as in an earlier test, "
        "give that owner on_stop free, or call unregister.",
        [Name, taken(Reason, Options)]
    );
explain({bad_member, Node, {options_differ, [{fingerprint_size, Own, Theirs}]}}, #{has_any_width := true}) ->
    format(
        "The copy on ~ts has a fingerprint_size of ~b, and this one has ~b and too many elements to change that. Give "
        "every member fingerprint_size ~b, start this one again without its snapshot, and add its keys again.",
        [Node, Theirs, Own, Theirs]
    );
explain({bad_member, Node, {options_differ, Differences}}, Options) ->
    format(
        "The copy on ~ts cannot be united with this one. ~ts: give both the same options, or a source and the "
        "same hashing, or set on_mismatch to keep or discard.",
        [Node, differences(Differences, Options)]
    );
explain(Reason, _) ->
    explain(Reason).

%% Says how to give more room to a filter with these options.
-spec advice(map()) -> string().
advice(#{load := Path}) when Path =/= undefined ->
    "Build its snapshot with a larger capacity.";
advice(#{unique := true} = Options) ->
    enlarging(Options);
advice(Options) ->
    "If an element can be added twice, repeats are the likely cause, as each copy takes a slot: make a new filter "
    "with unique. Otherwise it needs more room. " ++ enlarging(Options).

-spec enlarging(map()) -> string().
enlarging(#{grow := true}) ->
    "It grows only while there is memory for another table, and its tables are well filled.";
enlarging(#{grow := Limit}) when is_integer(Limit) ->
    "Raise the limit that it may grow to: give a higher grow, and restart its owner if it has one.";
enlarging(#{cluster := Cluster, compact := true}) when Cluster =/= false ->
    "Give its members a source and a larger capacity, and restart them one at a time.";
enlarging(#{cluster := Cluster}) when Cluster =/= false ->
    "Give its members the option grow, and restart their VMs one at a time.";
enlarging(Options) when map_get(name, Options) =/= undefined; is_integer(map_get(ttl, Options)) ->
    enlarging_named(Options);
enlarging(_) ->
    "Make it with a larger capacity.".

-spec enlarging_named(map()) -> string().
enlarging_named(Options) ->
    CanGrow =
        not maps:get(compact, Options, false) andalso maps:get(legacy, Options, undefined) =:= undefined andalso
            maps:get(max_evictions, Options, 1) > 0,
    %% A filter that grows cannot be merged, so only an owner and a window are given that advice.
    Has = fun(Key) -> maps:get(Key, Options, undefined) =/= undefined end,
    case CanGrow andalso (Has(owner) orelse Has(ttl)) of
        true ->
            "Give its owner the option grow, and restart the VM: with a path, the elements are kept.";
        false ->
            "Make it with a larger capacity. If an owner saves it, rebuild it first, and then give the owner that "
            "capacity."
    end.

-spec explain(term()) -> string().
explain(already_exists) ->
    "The element, or one that looks like it, is in the filter already: add takes it all the same.";
explain(not_found) ->
    "The element is not in the filter: delete only what was added.";
explain(not_a_snapshot) ->
    "This is not a snapshot: pass what export or save wrote, or import an export of the "
    "Hex package into a filter made with the legacy option.";
explain(invalid_data_size) ->
    "The snapshot is cut short, has bytes after its end, or is of a filter of another shape: "
    "get a whole copy, or if import refused it, open it with from_binary.";
explain(corrupt) ->
    "The snapshot is damaged, or its journal is: restore them from a backup, or build the filter again.";
explain(journal_without_snapshot) ->
    "The snapshot is missing, but there is a journal beside it, whose writes are of no use without it: put the "
    "snapshot back, or remove the file that ends in .journal to give those writes up.";
explain({path_in_use, Path}) ->
    format(
        "Another owner, in this VM or in another, has the path ~ts: stop that owner first, or give each its own path.",
        [Path]
    );
explain(edeadlk) ->
    "The call was made in the filter's owner, which cannot wait for itself: make it in another process.";
explain({unsupported_version, Version}) ->
    format("The snapshot is in format version ~0tp: upgrade cuckoo_filter to open it.", [Version]);
explain(hash_function_required) ->
    "The snapshot was made with a custom hash function: pass the same one as hash_function.";
explain(hash_function_unwanted) ->
    "The snapshot was made with the built-in hash: leave hash_function out.";
explain(incompatible) ->
    "The filters differ in shape, seed or hashing: make both with the same capacity and options, "
    "and no random seed.";
explain(legacy_export) ->
    "This is an export of the Hex package: import it into a filter made with its capacity, "
    "its options and the legacy option.";
explain({already_started, Pid}) ->
    format("This node has an owner of that name already, ~0tp.", [Pid]);
explain({source_failed, lazy}) ->
    "The source added nothing, and returned a stream that nobody has run. It must add the keys itself: "
    "pass the stream to add_many, with the filter that the source is given.";
explain({source_failed, {added_nothing, Returned}}) ->
    format(
        "The source added nothing, and returned ~0tp. It must add the keys itself, to the filter that it is given. "
        "If there are none, it must return ok.",
        [cuckoo_filter_outline:term(Returned)]
    );
explain({source_failed, {Class, Reason, [{_, _, _, _} | _] = Stack}}) when
    Class =:= error; Class =:= exit; Class =:= throw
->
    format("The source failed:~n~ts", [exception(Class, Reason, Stack)]);
explain({source_failed, Why}) ->
    format("The source failed: ~0tp.", [cuckoo_filter_outline:term(Why)]);
explain(rebuilding) ->
    "The filter is being rebuilt already, or waits for its first fill: wait until that has ended.";
explain(not_ready) ->
    "The filter has not been filled yet, and is not saved before that: wait until it is ready.";
explain(ebusy) ->
    "The file cannot be replaced (ebusy). If it is a single file that is mounted into a container, "
    "mount its folder instead.";
explain(system_limit) ->
    "There is not enough memory for the filter: free some, or lower the capacity.";
explain(Other) ->
    case is_atom(Other) andalso file:format_error(Other) of
        "unknown POSIX error" ++ _ -> unknown(Other);
        false -> unknown(Other);
        Text -> format("The file could not be used (~ts): check the path, its permissions and the disk.", [Text])
    end.

%% This advice leaves out `discard', because a filter in memory is never discarded.
-spec taken(term(), map()) -> string().
taken({options_differ, [{generations, _, undefined}]}, _) ->
    "It was made without a ttl, so nothing will expire in it. Restart the VM: the owner then converts its snapshot, "
    "or makes a new filter.";
taken({options_differ, Differences}, Options) ->
    differences(Differences, Options) ++ ": give the options that it was made with, or set on_mismatch to keep.";
taken(Reason, _) ->
    sentence(Reason).

%% Formats an exception as Elixir does if Elixir is present, and otherwise as Erlang does.
-spec exception(error | exit | throw, term(), erlang:stacktrace()) -> unicode:chardata().
exception(Class, Reason, Stack) ->
    case code:ensure_loaded('Elixir.Exception') of
        {module, Elixir} -> Elixir:format(Class, Reason, Stack);
        {error, _} -> erl_error:format_exception(Class, Reason, Stack)
    end.

-spec differences([cuckoo_filter:difference()], Options :: map()) -> string().
differences(Differences, Options) ->
    format("Its ~ts", [lists:join("; its ", [difference(Each, Options) || Each <- Differences])]).

%% Most filters have generations only because their owner has a `ttl'.
-spec difference(cuckoo_filter:difference(), map()) -> string().
difference({seed, _, _}, _) ->
    "seed is a different one";
difference({generations, _, undefined}, _) ->
    "elements have no ttl and no generations, so nothing will expire";
difference({generations, undefined, Count}, _) ->
    format("elements expire, with a ttl or ~b generations", [Count]);
difference({fingerprint_size, Wanted, Found}, #{false_positive_rate := Rate}) when is_float(Rate) ->
    format("false_positive_rate is not ~0tp, for its fingerprints have ~b bits instead of ~b", [Rate, Found, Wanted]);
difference({Key, Wanted, Found}, _) ->
    format("~ts is ~0tp, not ~0tp", [Key, Found, Wanted]).

-spec unknown(term()) -> string().
unknown(Reason) ->
    format("Not a reason that cuckoo_filter gives: ~0tP.", [Reason, 8]).

-spec format(io:format(), [term()]) -> string().
format(Format, Args) ->
    lists:flatten(io_lib:format(Format, Args)).
