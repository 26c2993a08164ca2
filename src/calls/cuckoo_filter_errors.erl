%% The messages for exceptions and for `{error, Reason}' results.
-module(cuckoo_filter_errors).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([reason/1, format_error/2, sentence/1, sentence/2, advice/1, differences/1]).

-type role() :: filter | second | capacity | options | subject | third.

%% The reason of the exception that a fault becomes.
-spec reason(term()) -> badarg | system_limit.
reason(out_of_memory) -> system_limit;
reason(table_too_large) -> system_limit;
reason(element_too_large) -> system_limit;
reason(_) -> badarg.

%% The `error_info' callback. The Erlang and Elixir shells use it to say which argument is wrong, and why.
-spec format_error(term(), erlang:stacktrace()) -> #{pos_integer() => unicode:chardata()}.
format_error(_Reason, [{_, Function, Args, Info} | _]) ->
    #{cause := Fault} = proplists:get_value(error_info, Info),
    {Role, Text} = explain(Fault, Args),
    #{position(Role, Function, length(Args)) => unicode:characters_to_binary(Text)}.

-spec position(role(), atom(), arity()) -> pos_integer().
position(_, Function, _) when Function =:= child_spec; Function =:= start_link -> 1;
position(capacity, rebuild, _) -> 2;
position(options, rebuild, _) -> 2;
position(options, _, Arity) -> Arity;
position(subject, Function, _) when Function =:= load; Function =:= from_binary; Function =:= register -> 1;
position(filter, _, _) -> 1;
position(capacity, _, _) -> 1;
position(second, _, _) -> 2;
position(subject, _, _) -> 2;
position(third, _, _) -> 3.

-spec explain(term(), [term()]) -> {role(), unicode:chardata()}.
explain({second, Fault}, [_, Second | _]) ->
    {second, element(2, explain(Fault, [Second]))};
explain(unknown_name, [Name | Others]) ->
    {filter, ["not a filter, and no filter has this name", hint(Name, Others)]};
explain(stale_filter, [?ELIXIR(Filter) | Args]) ->
    explain(stale_filter, [Filter | Args]);
explain(stale_filter, [#cuckoo_filter{ref = Ref} | _]) when node(Ref) =/= node(), node(Ref) =/= nonode@nohost ->
    {filter,
        io_lib:format(
            "a filter from another node, ~ts: call it there, or copy it with "
            "export/1 and from_binary/1",
            [node(Ref)]
        )};
explain(stale_filter, [#cuckoo_filter{ref = Ref} | _]) when is_reference(Ref) ->
    {filter,
        "a filter from an earlier run of the VM, or one that was freed while it was "
        "serialised: keep filters with export/1 or save/2"};
explain(stale_filter, _) ->
    {filter, "not a filter that new/2 has made"};
explain(bad_name, _) ->
    {filter, ["a name must be ", cuckoo_filter_options:expected(name)]};
explain(growing, _) ->
    {filter, "a growing filter has no forced add, contains_fingerprint or merge"};
explain(clustered, _) ->
    {filter,
        "this would change one copy alone: a filter in a cluster takes no import, merge_into, rotate "
        "or forced add, and keeps its name"};
explain(unportable, _) ->
    {subject, "in a cluster an element cannot hold a pid, port, reference or fun: their hashes differ between nodes"};
explain(no_source, _) ->
    {filter, "only a filter whose owner is running, and has the option source, can be refreshed"};
explain(bad_members, _) ->
    {second, "the number of members must be a positive integer"};
explain(no_generations, _) ->
    {filter, "only a filter that was made with the generations option can rotate"};
explain(bad_capacity, _) ->
    {capacity, "the capacity must be a positive integer"};
explain(table_too_large, _) ->
    {capacity, "the capacity is too large: a table has at most 2^48 slots, a legacy one 2^32 buckets"};
explain(out_of_memory, _) ->
    {capacity, "there is not enough memory for a table of this size"};
explain(bad_argument, _) ->
    {filter, "not a filter that new/2 has made"};
explain(bad_options, _) ->
    {options, "not a list or a map of options"};
explain({bad_option, Key}, _) ->
    {options, [atom_to_list(Key), " must be ", cuckoo_filter_options:expected(Key)]};
explain({missing_option, Key}, _) ->
    {options, ["the option ", atom_to_list(Key), " is required"]};
explain({conflict, Text}, _) ->
    {options, Text};
explain(rate_out_of_reach, _) ->
    {options, "false_positive_rate is lower than a 64-bit hash allows at this capacity"};
explain(hash_function_unwanted, _) ->
    {options, "the snapshot was made with the built-in hash: leave hash_function out"};
explain({bad_hash_result, Result}, _) ->
    {subject, io_lib:format("the hash function must return a non-negative integer, not ~0tP", [Result, 8])};
explain(element_too_large, _) ->
    {subject,
        "the term is too large to hash: the limit is 100 million terms or 6.4 GB, "
        "counting a shared part each time"};
explain(unknown_term, _) ->
    {subject,
        "it holds a kind of term that this build of cuckoo_filter does not know: recompile or "
        "upgrade cuckoo_filter, or give a hash_function"};
explain(bad_hash, _) ->
    {subject, "not a result of hash/2: an integer from 0 to 2^64-1"};
explain(bad_list, _) ->
    {subject, "not a proper list"};
explain(bad_binary, _) ->
    {subject, "not a binary"};
explain(bad_path, _) ->
    {subject, "the path must be a binary, or characters that a file name can hold"};
explain(bad_index, _) ->
    {subject, "not the index of one of this filter's buckets"};
explain(bad_fingerprint, _) ->
    {third, "not a fingerprint: an integer from 1 to 2^fingerprint_size-1"};
explain(name_lost, _) ->
    {filter, "the name was freed or given to another filter during the rebuild"};
explain(bad_fill, _) ->
    {third, "not a function of one argument"};
explain(bad_force, _) ->
    {third, "must be true, force or false"}.

%% The likely reason why a name has no filter.
-spec hint(term(), [term()]) -> string().
hint(Pid, _) when is_pid(Pid) ->
    ". It is a process: calls do not go through an owner, so pass the name that the owner was given";
hint(_, Others) ->
    case lists:any(fun is_filter/1, Others) of
        true -> ". The arguments seem to be swapped: the filter comes first";
        false -> ". If the name belongs to an owner, start that child before the processes that use it"
    end.

%% Only atoms are looked up. Other terms can be names too, but looking up some of them would never end.
-spec is_filter(term()) -> boolean().
is_filter(Term) when is_atom(Term) ->
    cuckoo_filter_names:entry(Term) =/= undefined;
is_filter(Term) ->
    not cuckoo_filter_names:is_name(Term).

%% As `sentence/1', for a filter with these options.
-spec sentence(term(), map()) -> string().
sentence(not_enough_space, Options) ->
    "The filter has no room (in a merge, for the elements of both). " ++ advice(Options);
sentence({not_enough_space, _Rest}, Options) ->
    sentence(not_enough_space, Options);
sentence({source_failed, not_enough_space}, Options) ->
    "The source had more elements than fit. " ++ advice(Options);
sentence(Reason, _) ->
    sentence(Reason).

%% Says how to give more room to a filter with these options.
-spec advice(map()) -> string().
advice(#{unique := true} = Options) ->
    enlarging(Options);
advice(Options) ->
    enlarging(Options) ++
        " Unless it is unique, repeats are the likely cause, as each copy takes a slot: make a new filter with unique.".

-spec enlarging(map()) -> string().
enlarging(#{grow := true}) ->
    "It grows only while there is memory for another table, and its tables are well filled.";
enlarging(#{grow := Limit}) when is_integer(Limit) ->
    "Raise the limit that it may grow to: give a higher grow, and restart its owner if it has one.";
enlarging(#{cluster := Cluster, compact := true}) when Cluster =/= false ->
    "Give its members a source and a larger capacity, and restart them one at a time.";
enlarging(#{cluster := Cluster}) when Cluster =/= false ->
    "Give its members the option grow, keep their capacity, and restart their VMs one at a time.";
enlarging(Options) ->
    CanGrow =
        not maps:get(compact, Options, false) andalso maps:get(legacy, Options, undefined) =:= undefined andalso
            maps:get(max_evictions, Options, 1) > 0,
    %% A filter that grows cannot be merged, so only an owner and a window are given that advice.
    case CanGrow andalso (is_map_key(owner, Options) orelse is_integer(maps:get(ttl, Options, undefined))) of
        true ->
            "Give its owner the option grow, keep the capacity, and restart the VM: with a path, the elements are "
            "kept.";
        false ->
            "Make it with a larger capacity. If an owner saves it, rebuild it first, and then give the owner that "
            "capacity."
    end.

-spec sentence(term()) -> string().
sentence(not_enough_space) ->
    sentence(not_enough_space, #{});
sentence({not_enough_space, _Rest}) ->
    sentence(not_enough_space);
sentence(already_exists) ->
    "The element, or one that looks like it, is in the filter already: add takes it all the same.";
sentence(not_found) ->
    "The element is not in the filter: delete only what was added.";
sentence(not_a_snapshot) ->
    "This is not a snapshot: pass what export or save wrote, or import an export of the "
    "Hex package into a filter made with the legacy option.";
sentence(invalid_data_size) ->
    "The snapshot is cut short, has bytes after its end, or is of a filter of another shape: "
    "get a whole copy, or if import refused it, open it with from_binary.";
sentence(corrupt) ->
    "The snapshot is damaged: restore it from a backup, or build the filter again.";
sentence({unsupported_version, Version}) ->
    format("The snapshot is in format version ~0tp: upgrade cuckoo_filter to open it.", [Version]);
sentence(hash_function_required) ->
    "The snapshot was made with a custom hash function: pass the same one as hash_function.";
sentence(incompatible) ->
    "The filters differ in shape, seed or hashing: make both with the same capacity and options, "
    "and no random seed.";
sentence(legacy_export) ->
    "This is an export of the Hex package: import it into a filter made with its capacity, "
    "its options and the legacy option.";
sentence({options_differ, Differences}) ->
    differences(Differences) ++ ": give the options that it was made with, or set on_mismatch to keep or discard.";
sentence({bad_snapshot, Path, Reason}) ->
    format("The snapshot ~ts cannot be used, and was left as it is. ~ts", [Path, sentence(Reason)]);
sentence({name_taken, Name, Reason}) ->
    format(
        "Another filter is named ~0tp. ~ts If an owner that has stopped left it behind, as in an earlier test, "
        "give that owner on_stop free, or call unregister.",
        [Name, taken(Reason)]
    );
sentence({bad_member, Node, {options_differ, Differences}}) ->
    format(
        "The copy on ~ts cannot be united with this one. ~ts: give both the same options, or a source and the "
        "same hashing, or set on_mismatch to keep or discard.",
        [Node, differences(Differences)]
    );
sentence({already_started, Pid}) ->
    format("This node has a member of that name already, ~0tp.", [Pid]);
sentence({source_failed, not_enough_space}) ->
    "The source had more elements than fit. " ++ sentence(not_enough_space);
sentence({source_failed, lazy}) ->
    "The source added nothing, and returned a stream that nobody has run. It must add the keys itself: "
    "pass the stream to add_many, with the filter that the source is given.";
sentence({source_failed, {Class, Reason, [{_, _, _, _} | _] = Stack}}) when
    Class =:= error; Class =:= exit; Class =:= throw
->
    format("The source failed, so the filter was not given its name:~n~ts", [exception(Class, Reason, Stack)]);
sentence({source_failed, Why}) ->
    format("The source failed, so the filter was not given its name: ~0tP.", [Why, 20]);
sentence(rebuilding) ->
    "The filter is being rebuilt already: wait until that has ended.";
sentence(ebusy) ->
    "The file cannot be replaced (ebusy). If it is a single file that is mounted into a container, "
    "mount its folder instead.";
sentence(system_limit) ->
    "There is not enough memory for the filter: free some, or lower the capacity.";
sentence(Other) ->
    case is_atom(Other) andalso file:format_error(Other) of
        "unknown POSIX error" ++ _ -> unknown(Other);
        false -> unknown(Other);
        Text -> format("The file could not be used (~ts): check the path, its permissions and the disk.", [Text])
    end.

%% This advice leaves out `discard', because a filter in memory is never discarded.
-spec taken(term()) -> string().
taken({options_differ, Differences}) ->
    differences(Differences) ++ ": give the options that it was made with, or set on_mismatch to keep.";
taken(Reason) ->
    sentence(Reason).

%% Formats an exception as Elixir does if Elixir is present, and otherwise as Erlang does.
-spec exception(error | exit | throw, term(), erlang:stacktrace()) -> unicode:chardata().
exception(Class, Reason, Stack) ->
    case code:ensure_loaded('Elixir.Exception') of
        {module, Elixir} -> Elixir:format(Class, Reason, Stack);
        {error, _} -> erl_error:format_exception(Class, Reason, Stack)
    end.

-spec differences([cuckoo_filter:difference()]) -> string().
differences(Differences) ->
    Each = [format("~ts is ~0tp, not ~0tp", [Key, Found, Wanted]) || {Key, Wanted, Found} <- Differences],
    format("Its ~ts", [lists:join("; its ", Each)]).

-spec unknown(term()) -> string().
unknown(Reason) ->
    format("Not a reason that cuckoo_filter gives: ~0tP.", [Reason, 8]).

-spec format(io:format(), [term()]) -> string().
format(Format, Args) ->
    lists:flatten(io_lib:format(Format, Args)).
