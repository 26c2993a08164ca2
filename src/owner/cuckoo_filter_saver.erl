%% When an owner saves, and what it does about a file at its path that is not its own.
-module(cuckoo_filter_saver).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([new/2, save/4, stop/1]).

-export_type([saver/0, occasion/0, result/0]).

-record(saver, {
    %% The revision at which the owner created or loaded the filter. At that revision there is no write to lose.
    pristine :: pos_integer() | none,
    %% The stamp of a foreign file that has been read, and is a sound snapshot.
    sound = none :: integer() | none,
    %% The filter's label at the last save. Only a member of a cluster has one.
    label = <<>> :: binary(),
    %% Why the last save failed, and when that was logged, in seconds.
    failure = none :: {Reason :: term(), integer()} | none
}).

-opaque saver() :: #saver{}.
%% A `sync' saves what has changed. A `save' writes a whole snapshot, and so does a `shutdown' if anything has changed.
-type occasion() :: sync | save | shutdown.
%% After an error the filter has writes that no file has.
-type result() :: ok | {error, file:posix() | not_ready | {path_in_use, binary()}}.
-type saved() :: #{bytes := pos_integer(), is_whole := boolean(), label := binary()}.

-spec new(cuckoo_filter_member:found(), #cuckoo_filter{}) -> saver().
new(live, _) -> #saver{pristine = none};
new(_, #cuckoo_filter{ref = Ref}) -> #saver{pristine = cuckoo_filter_nif:revision(Ref)}.

%% Call this after the last save, so that writers no longer take notes for a journal.
-spec stop(#owner{}) -> ok.
stop(#owner{name = Name, has_journal = HasJournal}) ->
    _ = [?IN_TURN(end_journal(Ref)) || HasJournal, #cuckoo_filter{ref = Ref} <- [cuckoo_filter_names:lookup(Name)]],
    ok.

%% `IsAwaited' says whether a caller waits for the save.
-spec save(occasion(), IsAwaited :: boolean(), #owner{}, saver()) -> {result(), saver()}.
save(_, _, #owner{path = undefined}, Saver) ->
    {ok, Saver};
save(Occasion, IsAwaited, #owner{name = Name, files = Files} = Owner, Saver) ->
    case {cuckoo_filter_names:lookup(Name), cuckoo_filter_path:lock(Owner)} of
        {undefined, _} ->
            report({{error, enoent}, Saver}, fun(_) -> "no filter has that name any more" end, Owner);
        %% The next start would take the snapshot for a whole one.
        {#cuckoo_filter{is_filled = false}, _} ->
            {{error, not_ready}, Saver};
        {#cuckoo_filter{ref = Ref}, ok} ->
            _ = cuckoo_filter_nif:notice_clock_step(Ref),
            Written = write_for(Occasion, IsAwaited, Ref, Owner, Saver),
            lists:foreach(fun(Aside) -> warn_of_foreign_file(Owner, Aside) end, ?IN_TURN(take_replaced(Files))),
            report(Written, fun cuckoo_filter_reasons:sentence/1, Owner);
        {_, Error} ->
            report({Error, Saver}, fun cuckoo_filter_reasons:sentence/1, Owner)
    end.

%% A shutdown first appends to the journal, because there may be no room or time for a whole snapshot.
-spec write_for(occasion(), IsAwaited :: boolean(), reference(), #owner{}, saver()) -> {result(), saver()}.
write_for(save, _, Ref, #owner{has_journal = true} = Owner, Saver) ->
    write(first_snapshot, Ref, Owner, Saver);
write_for(save, _, Ref, Owner, Saver) ->
    write(snapshot, Ref, Owner, Saver);
write_for(_, IsAwaited, Ref, #owner{has_journal = false} = Owner, Saver) ->
    write_if_needed(snapshot, IsAwaited, Ref, Owner, Saver);
write_for(sync, IsAwaited, Ref, Owner, Saver) ->
    write_if_needed(record, IsAwaited, Ref, Owner, Saver);
write_for(shutdown, IsAwaited, Ref, #owner{name = Name, path = Path} = Owner, Before) ->
    {Appended, Saver} = write_if_needed(last_record, IsAwaited, Ref, Owner, Before),
    case write_if_needed(snapshot, IsAwaited, Ref, Owner, Saver) of
        {{error, Reason}, _} when Appended =:= ok ->
            ?LOG_ABOUT(warning, Name, "has left its last writes in the journal, and not in a new ~ts. ~ts", [
                Path, cuckoo_filter_reasons:sentence(Reason)
            ]),
            {ok, Saver};
        Result ->
            Result
    end.

%% In a cluster, a write that has changed nothing here must still be counted: an add may have to win over a delete.
-spec write_if_needed(cuckoo_filter_nif:save_kind(), boolean(), reference(), #owner{}, saver()) -> {result(), saver()}.
write_if_needed(Kind, IsAwaited, Ref, #owner{path = Path, files = Files} = Owner, Saver) ->
    Revision = cuckoo_filter_nif:revision(Ref),
    HasNewLabel = (Owner#owner.has_journal orelse IsAwaited) andalso cuckoo_filter_nif:label(Ref) =/= Saver#saver.label,
    case ?IN_TURN(inspect(Files)) of
        {own, Revision, HasJournal} when not HasNewLabel, not HasJournal orelse Kind =/= snapshot ->
            {ok, Saver};
        %% Someone has put a snapshot there for the next start.
        {{foreign, Stamp}, Saved, false} when
            not IsAwaited, Revision =:= Saved orelse Revision =:= Saver#saver.pristine
        ->
            case Stamp =:= Saver#saver.sound orelse is_sound(Path) of
                true -> {ok, Saver#saver{sound = Stamp}};
                false -> write(Kind, Ref, Owner, Saver)
            end;
        _ ->
            write(Kind, Ref, Owner, Saver)
    end.

-spec is_sound(binary()) -> boolean().
is_sound(Path) ->
    try
        element(1, cuckoo_filter_nif:load(Path)) =/= error
    catch
        %% The file's header and length are right, or the library would not have tried to allocate its table.
        error:{cuckoo_filter_fault, out_of_memory} -> true
    end.

-spec write(cuckoo_filter_nif:save_kind(), reference(), #owner{}, saver()) -> {result(), saver()}.
write(Kind, Ref, #owner{name = Name, options = Options} = Owner, #saver{label = Earlier} = Saver) ->
    Measure = fun
        (#{bytes := Bytes}) -> #{bytes => Bytes};
        (_) -> #{bytes => 0}
    end,
    Result = cuckoo_filter_events:span(save, Name, fun() -> write_files(Kind, Ref, Earlier, Owner) end, Measure),
    case Result of
        #{is_whole := IsWhole, label := Label} ->
            warn_of_mismatch(Owner, [Each || IsWhole, Each <- cuckoo_filter_shape:differences(Ref, Options)]),
            {ok, Saver#saver{label = Label}};
        {error, _} ->
            {Result, Saver}
    end.

%% A save has two steps. Between them, a member of a cluster makes a checkpoint for the filter's label. `Earlier' is the
%% label of the last save.
-spec write_files(cuckoo_filter_nif:save_kind(), reference(), Earlier :: binary(), #owner{}) ->
    saved() | {error, file:posix()}.
write_files(Kind, Ref, Earlier, #owner{files = Files} = Owner) ->
    {Result, Label} =
        case ?IN_TURN(begin_save(Files, Ref, Kind)) of
            {begun, Given, true} -> {finish(Given, <<>>, Owner), Given};
            {begun, Given, false} -> {finish(Given, Earlier, Owner), Given};
            Finished -> {Finished, <<>>}
        end,
    case Result of
        {ok, Bytes, IsWhole} -> #{bytes => Bytes, is_whole => IsWhole, label => Label};
        {error, _} -> Result
    end.

-spec finish(Label :: binary(), Earlier :: binary(), #owner{}) -> cuckoo_filter_nif:saved().
finish(_, _, #owner{files = Files, cluster = false}) ->
    ?IN_TURN(finish_save(Files, <<>>));
finish(Label, Earlier, #owner{files = Files} = Owner) ->
    Checkpoint = cuckoo_filter_checkpoint:encode(Label, Earlier, Owner),
    ?IN_TURN(finish_save(Files, Checkpoint)).

%% Saves are so frequent that the same failure is logged only once a minute.
-spec report({result(), saver()}, Explain :: fun((term()) -> string()), #owner{}) -> {result(), saver()}.
report({ok, Saver}, _, #owner{name = Name}) ->
    {cuckoo_filter_outcomes:note(Name, save, ok), Saver#saver{failure = none}};
report({{error, Reason} = Error, Saver}, Explain, #owner{name = Name, path = Path}) ->
    Error = cuckoo_filter_outcomes:note(Name, save, Error),
    case {Saver#saver.failure, erlang:monotonic_time(second)} of
        {{Reason, Logged}, Now} when Now - Logged < 60 ->
            {Error, Saver};
        {_, Now} ->
            ?LOG_ABOUT(error, Name, "was not saved to ~ts: ~ts", [Path, Explain(Reason)]),
            {Error, Saver#saver{failure = {Reason, Now}}}
    end.

-spec warn_of_foreign_file(#owner{}, Aside :: binary()) -> ok.
warn_of_foreign_file(#owner{name = Name, path = Path}, Aside) ->
    ?LOG_ABOUT(
        warning,
        Name,
        "found that something else has written ~ts, and has moved those files to ~ts. Put a snapshot at that path "
        "only while its owner is stopped and its name is free.",
        [Path, Aside]
    ).

-spec warn_of_mismatch(#owner{}, [cuckoo_filter:difference()]) -> ok.
warn_of_mismatch(#owner{name = Name, path = Path, on_mismatch = Action} = Owner, [_ | _] = Differences) when
    Action =/= keep
->
    Outcome =
        case Action of
            stop -> "fail";
            discard -> "discard it"
        end,
    ?LOG_ABOUT(
        warning,
        Name,
        "has saved a filter of other options to ~ts. ~ts. Since on_mismatch is ~s, the next "
        "start from that file will ~s: give the owner those options, or on_mismatch keep.",
        [Path, cuckoo_filter_reasons:differences(Differences, Owner#owner.options), Action, Outcome]
    );
warn_of_mismatch(_, _) ->
    ok.
