%% When an owner saves, and what it does about a file at its path that is not its own.
-module(cuckoo_filter_keeper).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([new/2, watch/1, release/1, target/1, save/2]).

-export_type([keeper/0]).

-define(MOST_LINKS, 64).

-record(keeper, {
    %% The revision at which the owner created or loaded the filter. At that revision there is no write to lose.
    pristine :: pos_integer() | none,
    %% The stamp of a foreign file that has been read, and is a sound snapshot.
    sound = none :: integer() | none
}).

-opaque keeper() :: #keeper{}.

-spec new(cuckoo_filter_startup:found(), #cuckoo_filter{}) -> keeper().
new(live, _) -> #keeper{pristine = none};
new(_, #cuckoo_filter{ref = Ref}) -> #keeper{pristine = cuckoo_filter_nif:revision(Ref)}.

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
release(#owner{path = Path}) ->
    _ = ?IN_TURN(release(Path)),
    ok.

%% Warns of a path that no save could write, so that a mistake shows at once and not at the first save.
-spec check_path(#owner{}) -> ok.
check_path(#owner{name = Name, path = Path}) ->
    Unique = io_lib:format(".cuckoo-~s-~b.probe", [os:getpid(), erlang:unique_integer([positive])]),
    Probe = filename:join(filename:dirname(target(Path)), Unique),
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

%% Returns the file that a path leads to, after following symbolic links.
-spec target(binary()) -> binary().
target(Path) ->
    target(Path, ?MOST_LINKS).

-spec target(binary(), non_neg_integer()) -> binary().
target(Path, Links) ->
    case Links > 0 andalso file:read_link_all(Path) of
        {ok, Next} ->
            target(filename:absname(cuckoo_filter_snapshot:native_path(Next), filename:dirname(Path)), Links - 1);
        _ ->
            Path
    end.

%% Saves if there is anything to save. `error' means that the filter has elements which no file has.
-spec save(#owner{}, keeper()) -> {ok | error, keeper()}.
save(#owner{path = undefined}, Keeper) ->
    {ok, Keeper};
save(#owner{name = Name, path = Path} = Owner, Keeper) ->
    case {cuckoo_filter_names:lookup(Name), ?IN_TURN(inspect(Path))} of
        {undefined, _} ->
            {failed(Owner, "no filter has that name any more"), Keeper};
        {#cuckoo_filter{ref = Ref}, Found} ->
            _ = cuckoo_filter_nif:notice_clock_step(Ref),
            case decide(Found, cuckoo_filter_nif:revision(Ref), Path, Keeper) of
                {skip, Next} -> {ok, Next};
                save -> {write(Ref, Owner), Keeper}
            end
    end.

-spec decide(tuple(), pos_integer(), binary(), keeper()) -> save | {skip, keeper()}.
decide({ok, own, Revision}, Revision, _, Keeper) ->
    {skip, Keeper};
decide({ok, {foreign, Stamp}, Saved}, Revision, Path, #keeper{pristine = Pristine, sound = Sound} = Keeper) when
    Revision =:= Saved; Revision =:= Pristine
->
    case Stamp =:= Sound orelse is_sound(Path) of
        true -> {skip, Keeper#keeper{sound = Stamp}};
        false -> save
    end;
decide(_, _, _, _) ->
    save.

-spec is_sound(binary()) -> boolean().
is_sound(Path) ->
    try
        element(1, cuckoo_filter_nif:load(Path)) =:= ok
    catch
        %% The file's header and length are right, or the library would not have tried to allocate its table.
        error:{cuckoo_filter_fault, out_of_memory} -> true
    end.

-spec write(reference(), #owner{}) -> ok | error.
write(Ref, #owner{name = Name, path = Path} = Owner) ->
    case cuckoo_filter_events:span(save, Name, fun() -> write_file(Ref, Path) end) of
        {ok, WasForeign} ->
            tell_extension(Owner),
            warn_of_foreign_file(Owner, WasForeign),
            warn_of_mismatch(Owner, cuckoo_filter_shape:differences(Ref, Owner#owner.options));
        {error, Reason} ->
            failed(Owner, cuckoo_filter_reasons:sentence(Reason))
    end.

-spec tell_extension(#owner{}) -> ok.
tell_extension(#owner{extension = none}) -> ok;
tell_extension(#owner{extension = Module} = Owner) -> Module:saved(Owner).

-spec write_file(reference(), binary()) -> {ok, WasForeign :: boolean()} | {error, file:posix()}.
write_file(Ref, Path) ->
    case ?IN_TURN(save_sparing(Ref, Path)) of
        {error, enoent} ->
            %% The folder has been deleted.
            _ = filelib:ensure_dir(target(Path)),
            ?IN_TURN(save_sparing(Ref, Path));
        Result ->
            Result
    end.

-spec failed(#owner{}, string()) -> error.
failed(#owner{name = Name, path = Path}, Why) ->
    ?LOG_ABOUT(error, Name, "was not saved to ~ts: ~ts", [Path, Why]),
    error.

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
