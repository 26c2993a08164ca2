%% The two steps of an owner's save. Between them, a member of a cluster makes an annex for the filter's label.
-module(cuckoo_filter_save).

-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([write/4]).

-export_type([saved/0]).

-type saved() :: #{bytes := pos_integer(), is_whole := boolean(), was_foreign := boolean(), label := binary()}.

%% `Earlier' is the label of the last save.
-spec write(reference(), KeepsJournal :: boolean(), Earlier :: binary(), #owner{}) -> saved() | {error, file:posix()}.
write(Ref, KeepsJournal, Earlier, #owner{path = Path} = Owner) ->
    {Result, Label} =
        case ?IN_TURN(begin_save(Ref, Path, KeepsJournal)) of
            {begun, Given, true} -> {finish(Path, annex(Given, <<>>, Owner)), Given};
            {begun, Given, false} -> {finish(Path, annex(Given, Earlier, Owner)), Given};
            Finished -> {Finished, <<>>}
        end,
    case Result of
        {ok, Bytes, IsWhole, WasForeign} ->
            #{bytes => Bytes, is_whole => IsWhole, was_foreign => WasForeign, label => Label};
        overtaken ->
            write(Ref, KeepsJournal, Earlier, Owner);
        {error, _} ->
            Result
    end.

-spec annex(Label :: binary(), Earlier :: binary(), #owner{}) -> binary().
annex(_, _, #owner{extension = none}) -> <<>>;
annex(Label, Earlier, #owner{extension = Module} = Owner) -> Module:annex(Label, Earlier, Owner).

-spec finish(binary(), binary()) -> cuckoo_filter_nif:saved() | overtaken.
finish(Path, Annex) ->
    ?IN_TURN(finish_save(Path, Annex)).
