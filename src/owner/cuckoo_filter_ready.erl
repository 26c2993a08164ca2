%% Whether a `false' from a filter can be trusted.
-module(cuckoo_filter_ready).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([is_ready/2, lacks_a_row/1]).

-spec is_ready(term(), Members :: pos_integer()) -> boolean().
is_ready(FilterOrName, Members) ->
    case present(cuckoo_filter_names:subject(FilterOrName)) of
        #cuckoo_filter{is_filled = true, is_stale = false, cluster = false} = Filter ->
            Members =:= 1 andalso not lacks_a_row(Filter);
        #cuckoo_filter{is_filled = true, is_stale = false, name = Name} ->
            cuckoo_filter_view:is_ready(Name, Members);
        _ ->
            false
    end.

%% A handle may be from before its owner's start.
-spec present(term()) -> #cuckoo_filter{} | undefined.
present(#cuckoo_filter{ref = Ref, name = Name} = Handle) ->
    case cuckoo_filter_names:lookup(Name) of
        #cuckoo_filter{ref = Ref} = Filter -> Filter;
        _ -> Handle
    end;
present(Name) ->
    cuckoo_filter_names:lookup(Name).

%% A filter with a source stands for a database, so an add that it has refused is a row that it lacks. A window gets
%% over that by itself.
-spec lacks_a_row(#cuckoo_filter{}) -> boolean().
lacks_a_row(#cuckoo_filter{ref = Ref, name = Name}) ->
    case cuckoo_filter_nif:has_refused(Ref) andalso cuckoo_filter_notes:get(Name, owner) of
        #ownership{source = Source, timing = undefined} -> Source =/= undefined andalso Source =/= load;
        _ -> false
    end.
