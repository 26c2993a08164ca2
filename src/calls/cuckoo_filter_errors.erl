%% The exceptions that bad arguments raise, and their messages.
-module(cuckoo_filter_errors).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([reason/1, format_error/2, in_source/2]).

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

%% Takes the stack of an exception in the source of `Name'. If the source has called the filter by that name, which
%% it does not have yet, the message then says so.
-spec in_source(term(), erlang:stacktrace()) -> erlang:stacktrace().
in_source(Name, [{cuckoo_filter, Function, [Name | _] = Args, Info} = Frame | Callers]) ->
    case proplists:get_value(error_info, Info) of
        #{cause := unknown_name} = Error ->
            Explained = lists:keystore(error_info, 1, Info, {error_info, Error#{cause := not_named_yet}}),
            [{cuckoo_filter, Function, Args, Explained} | Callers];
        _ ->
            [Frame | Callers]
    end;
in_source(_, Stack) ->
    Stack.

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
explain(not_named_yet, _) ->
    {filter,
        "the filter gets its name only after its source has returned: in the source, use the filter that it is "
        "given instead of the name"};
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
explain(rebuild_in_cluster, _) ->
    {filter, "a rebuild would change this node's copy alone: give the members of a cluster a source, and call refresh"};
explain(no_member, _) ->
    {filter, "the application cuckoo_filter has been stopped, and this filter is in a cluster: restart its owner"};
explain(unportable, _) ->
    {subject, "in a cluster an element cannot hold a pid, port, reference or fun: their hashes differ between nodes"};
explain(no_source, _) ->
    {filter, "only a filter whose owner is running, and has the option source or load, can be refreshed"};
explain(no_path, _) ->
    {filter, "only a filter whose owner is running, and has the option path, can be synced"};
explain(not_ready, _) ->
    {filter, "the filter waits for its first fill, and its snapshot would lack elements: wait until it is ready"};
explain(owned_name, _) ->
    {options,
        "this name has a running owner, which would save the new, empty filter: call clear to empty its filter, or "
        "choose another name"};
explain({owner_option, Key}, _) ->
    {options, [
        atom_to_list(Key), " is an option of a filter's owner: put cuckoo_filter:child_spec(Options) under a supervisor"
    ]};
explain({unknown_option, Key}, _) ->
    {options, io_lib:format("there is no option ~0tP: check its spelling", [Key, 8])};
explain(bad_members, _) ->
    {second, "the number of members must be a positive integer"};
explain(no_generations, _) ->
    {filter, "only a filter that was made with the generations option can rotate"};
explain(bad_capacity, [Options | _]) when is_list(Options); is_map(Options), not is_map_key(filter, Options) ->
    {capacity,
        "the capacity must be a positive integer. It is the first argument and not an option: call new(1000), or "
        "new(1000, options)"};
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
hint(ok, _) ->
    ". It seems to be the result of a write. A filter changes in place, so go on passing the one that new returned";
hint({Tag, _}, _) when Tag =:= ok; Tag =:= error ->
    ". It seems to be the result of another call: match on that, and pass the filter itself";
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
