%% When an owner saves, and what it does about a file at its path that is not its own.
-module(cuckoo_filter_saver).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([new/2, watch/1, release/1, save/3]).

-export_type([saver/0, result/0]).

-record(saver, {
    %% The revision at which the owner created or loaded the filter. At that revision there is no write to lose.
    pristine :: pos_integer() | none,
    %% The stamp of a foreign file that has been read, and is a sound snapshot.
    sound = none :: integer() | none,
    %% The filter's label at the last save. Only a member of a cluster has one.
    label = <<>> :: binary(),
    %% Why the last save failed, and when that was logged, in seconds.
    failure = none :: {file:posix(), integer()} | none
}).

-opaque saver() :: #saver{}.
%% Whether a caller of `sync' waits for the save, and whether the owner is shutting down.
-type occasion() :: #{is_awaited := boolean(), is_last := boolean()}.
%% After an error the filter has writes that no file has.
-type result() :: ok | {error, file:posix() | not_ready}.
-type saved() :: #{bytes := pos_integer(), is_whole := boolean(), was_foreign := boolean(), label := binary()}.

-spec new(cuckoo_filter_member:found(), #cuckoo_filter{}) -> saver().
new(live, _) -> #saver{pristine = none};
new(_, #cuckoo_filter{ref = Ref}) -> #saver{pristine = cuckoo_filter_nif:revision(Ref)}.

%% Call this when an owner starts. Until `release/1', the library remembers which file at the path is the owner's.
-spec watch(#owner{}) -> ok.
watch(#owner{path = undefined}) ->
    ok;
watch(#owner{path = Path} = Owner) ->
    check_path(Owner),
    %% If a save has the file, the start does not wait: the owner's next save makes the same call.
    _ = cuckoo_filter_nif:inspect(Path),
    ok.

-spec release(#owner{}) -> ok.
release(#owner{path = undefined}) ->
    ok;
release(#owner{name = Name, path = Path, has_journal = HasJournal}) ->
    _ = [?IN_TURN(end_journal(Ref)) || HasJournal, #cuckoo_filter{ref = Ref} <- [cuckoo_filter_names:lookup(Name)]],
    _ = ?IN_TURN(release(Path)),
    ok.

%% Warns of a path that no save could write, so that a mistake shows at once and not at the first save.
-spec check_path(#owner{}) -> ok.
check_path(#owner{name = Name, path = Path}) ->
    Unique = io_lib:format(".cuckoo-~s-~b.probe", [os:getpid(), erlang:unique_integer([positive])]),
    Probe = filename:join(filename:dirname(cuckoo_filter_snapshot:target(Path)), Unique),
    _ = filelib:ensure_dir(Probe),
    case file:write_file(Probe, <<>>, [raw]) of
        ok ->
            _ = file:delete(Probe, [raw]),
            ok;
        {error, Reason} ->
            ?LOG_ABOUT(warning, Name, "will not be able to save to ~ts. ~ts", [
                Path, cuckoo_filter_reasons:sentence(Reason)
            ])
    end.

%% Saves if there is anything to save. The last save leaves a whole snapshot, and no journal.
-spec save(occasion(), #owner{}, saver()) -> {result(), saver()}.
save(_, #owner{path = undefined}, Saver) ->
    {ok, Saver};
save(#{is_last := IsLast} = Occasion, #owner{name = Name, path = Path} = Owner, Saver) ->
    case {cuckoo_filter_names:lookup(Name), ?IN_TURN(inspect(Path))} of
        {undefined, _} ->
            log_failure(Owner, "no filter has that name any more"),
            {{error, enoent}, Saver};
        %% The next start would take the snapshot for a whole one, and not call the source.
        {#cuckoo_filter{is_filled = false}, _} ->
            {{error, not_ready}, Saver};
        {#cuckoo_filter{ref = Ref}, Found} ->
            _ = cuckoo_filter_nif:notice_clock_step(Ref),
            KeepsJournal = Owner#owner.has_journal andalso not IsLast,
            case decide(Found, Occasion#{keeps_journal => KeepsJournal}, Ref, Owner, Saver) of
                {skip, Next} -> {ok, Next};
                save -> write(Ref, KeepsJournal, Owner, Saver)
            end
    end.

%% In a cluster, a write that has changed nothing here must still be counted: an add may have to win over a delete.
-spec decide(tuple(), map(), reference(), #owner{}, saver()) -> save | {skip, saver()}.
decide({ok, own, Saved, HasJournal}, #{keeps_journal := KeepsJournal} = Occasion, Ref, Owner, Saver) ->
    NeedsLabel = Owner#owner.has_journal orelse map_get(is_awaited, Occasion),
    case
        cuckoo_filter_nif:revision(Ref) =/= Saved orelse (HasJournal andalso not KeepsJournal) orelse
            (NeedsLabel andalso cuckoo_filter_nif:label(Ref) =/= Saver#saver.label)
    of
        true -> save;
        false -> {skip, Saver}
    end;
decide({ok, {foreign, Stamp}, Saved, false}, #{is_awaited := false}, Ref, #owner{path = Path}, Saver) ->
    IsUnchanged = lists:member(cuckoo_filter_nif:revision(Ref), [Saved, Saver#saver.pristine]),
    case IsUnchanged andalso (Stamp =:= Saver#saver.sound orelse is_sound(Path)) of
        true -> {skip, Saver#saver{sound = Stamp}};
        false -> save
    end;
decide(_, _, _, _, _) ->
    save.

-spec is_sound(binary()) -> boolean().
is_sound(Path) ->
    try
        element(1, cuckoo_filter_nif:load(Path)) =:= ok
    catch
        %% The file's header and length are right, or the library would not have tried to allocate its table.
        error:{cuckoo_filter_fault, out_of_memory} -> true
    end.

-spec write(reference(), KeepsJournal :: boolean(), #owner{}, saver()) -> {result(), saver()}.
write(Ref, KeepsJournal, #owner{name = Name, options = Options} = Owner, #saver{label = Earlier} = Saver) ->
    Write = fun() -> write_files(Ref, KeepsJournal, Earlier, Owner) end,
    Measure = fun
        (#{bytes := Bytes}) -> #{bytes => Bytes};
        (_) -> #{bytes => 0}
    end,
    case cuckoo_filter_events:span(save, Name, fun() -> write_in_folder(Write, Owner) end, Measure) of
        #{is_whole := IsWhole, was_foreign := WasForeign, label := Label} ->
            warn_of_foreign_file(Owner, WasForeign),
            warn_of_mismatch(Owner, [Each || IsWhole, Each <- cuckoo_filter_shape:differences(Ref, Options)]),
            {ok, Saver#saver{label = Label, failure = none}};
        {error, Reason} = Error ->
            {Error, failed(Reason, Owner, Saver)}
    end.

%% A save has two steps. Between them, a member of a cluster makes a checkpoint for the filter's label. `Earlier' is the
%% label of the last save.
-spec write_files(reference(), KeepsJournal :: boolean(), Earlier :: binary(), #owner{}) ->
    saved() | {error, file:posix()}.
write_files(Ref, KeepsJournal, Earlier, #owner{path = Path} = Owner) ->
    {Result, Label} =
        case ?IN_TURN(begin_save(Ref, Path, KeepsJournal)) of
            {begun, Given, true} -> {finish(Given, <<>>, Owner), Given};
            {begun, Given, false} -> {finish(Given, Earlier, Owner), Given};
            Finished -> {Finished, <<>>}
        end,
    case Result of
        {ok, Bytes, IsWhole, WasForeign} ->
            #{bytes => Bytes, is_whole => IsWhole, was_foreign => WasForeign, label => Label};
        overtaken ->
            write_files(Ref, KeepsJournal, Earlier, Owner);
        {error, _} ->
            Result
    end.

-spec finish(Label :: binary(), Earlier :: binary(), #owner{}) -> cuckoo_filter_nif:saved() | overtaken.
finish(_, _, #owner{path = Path, cluster = false}) ->
    ?IN_TURN(finish_save(Path, <<>>));
finish(Label, Earlier, #owner{path = Path} = Owner) ->
    Checkpoint = cuckoo_filter_checkpoint:encode(Label, Earlier, Owner),
    ?IN_TURN(finish_save(Path, Checkpoint)).

-spec write_in_folder(fun(() -> Result), #owner{}) -> Result.
write_in_folder(Write, #owner{path = Path}) ->
    case Write() of
        {error, enoent} ->
            %% The folder has been deleted.
            _ = filelib:ensure_dir(cuckoo_filter_snapshot:target(Path)),
            Write();
        Result ->
            Result
    end.

%% A journal is saved so often that the same failure is logged only once a minute.
-spec failed(file:posix(), #owner{}, saver()) -> saver().
failed(Reason, #owner{has_journal = HasJournal} = Owner, #saver{failure = Failure} = Saver) ->
    case {Failure, erlang:monotonic_time(second)} of
        {{Reason, Logged}, Now} when HasJournal, Now - Logged < 60 ->
            Saver;
        {_, Now} ->
            log_failure(Owner, cuckoo_filter_reasons:sentence(Reason)),
            Saver#saver{failure = {Reason, Now}}
    end.

-spec log_failure(#owner{}, string()) -> ok.
log_failure(#owner{name = Name, path = Path}, Why) ->
    ?LOG_ABOUT(error, Name, "was not saved to ~ts: ~ts", [Path, Why]).

-spec warn_of_foreign_file(#owner{}, boolean()) -> ok.
warn_of_foreign_file(_, false) ->
    ok;
warn_of_foreign_file(#owner{name = Name, path = Path}, true) ->
    ?LOG_ABOUT(
        warning,
        Name,
        "found that something else writes ~ts, and has moved that file to "
        "~ts.replaced. Give each VM a path of its own, and put a snapshot there only while its owner is stopped.",
        [Path, Path]
    ).

-spec warn_of_mismatch(#owner{}, [cuckoo_filter:difference()]) -> ok.
warn_of_mismatch(#owner{name = Name, path = Path, on_mismatch = Action}, [_ | _] = Differences) when Action =/= keep ->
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
        [Path, cuckoo_filter_reasons:differences(Differences), Action, Outcome]
    );
warn_of_mismatch(_, _) ->
    ok.
