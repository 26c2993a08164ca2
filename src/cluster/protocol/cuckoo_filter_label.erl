%% A filter's label says which writes the filter has. It goes into every copy, and into the file beside a snapshot.
-module(cuckoo_filter_label).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([write/4, read/1, amendments/1]).

-export_type([need/0]).

-define(KINDS, #{add => $a, delete => $d, clear => $c}).

%% Whether the filter needs a fill from its source. With `missing' it lacks writes that its vector counts.
-type need() :: none | refresh | missing.

%% `HasUnlogged' says whether the filter has elements that no write has added, as it does after a fill.
-spec write(reference(), cuckoo_filter_log:log(), HasUnlogged :: boolean(), need()) -> ok.
write(Ref, Log, HasUnlogged, Need) ->
    Unlogged =
        case HasUnlogged of
            true -> shared;
            false -> none
        end,
    cuckoo_filter_nif:set_label(
        Ref, term_to_binary({cuckoo_filter_log:vector(Log), cuckoo_filter_log:packed_folds(Log), Unlogged, Need})
    ).

%% The log has the vector and the folds, and no writes. A stored label may have `own' in place of `shared'. That filter
%% was rebuilt, so its vector does not tell what it has.
-spec read(binary()) -> {cuckoo_filter_log:log(), HasUnlogged :: boolean(), need()} | unknown.
read(<<0, Amended/binary>>) ->
    read(<<131, Amended/binary>>);
read(Label) ->
    try binary_to_term(Label) of
        {#{} = Vector, Folds, Unlogged, Need} when Unlogged =/= own ->
            {cuckoo_filter_log:new(Vector, Folds), Unlogged =:= shared, Need};
        _ ->
            unknown
    catch
        error:badarg -> unknown
    end.

%% A stored label that begins with 0 is followed by writes that have no numbers yet. Returns the hashes of each kind.
-spec amendments(binary()) -> #{add | delete | clear => [cuckoo_filter:hash()]}.
amendments(<<0, Amended/binary>>) ->
    Label = <<131, Amended/binary>>,
    {_, Used} = binary_to_term(Label, [used]),
    <<_:Used/binary, Notes/binary>> = Label,
    Writes = [{Letter, Hashes} || <<Letter, Count:32, Hashes:Count/binary-unit:64>> <= Notes],
    maps:from_list([
        {Kind, lists:usort([Hash || {Each, Hashes} <- Writes, Each =:= Letter, <<Hash:64>> <= Hashes])}
     || {Kind, Letter} <- maps:to_list(?KINDS), lists:keymember(Letter, 1, Writes)
    ]);
amendments(_) ->
    #{}.
