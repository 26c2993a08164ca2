%% When an owner saves, and what it does about a file at its path that is not its own.
-module(cuckoo_filter_keeper).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([new/2, save/2]).

-export_type([keeper/0]).

-record(keeper, {
    %% The revision of a filter that the owner has made, and that has no write to lose.
    pristine :: pos_integer() | none,
    %% Whether the file needs a new date, even if nothing has changed.
    is_misdated :: boolean(),
    %% The stamp of a foreign file that has been read, and is a sound snapshot.
    sound = none :: integer() | none
}).

-opaque keeper() :: #keeper{}.

-spec new(cuckoo_filter_startup:origin(), #cuckoo_filter{}) -> keeper().
new(Origin, #cuckoo_filter{ref = Ref}) ->
    Pristine = if Origin =:= live -> none; true -> cuckoo_filter_nif:revision(Ref) end,
    #keeper{pristine = Pristine, is_misdated = Origin =:= misdated}.

-spec save(#owner{}, keeper()) -> keeper().
save(#owner{path = undefined}, Keeper) ->
    Keeper;
save(#owner{name = Name, path = Path} = Owner, Keeper) ->
    case {cuckoo_filter_names:lookup(Name), ?IN_TURN(inspect(Path))} of
        {undefined, _} ->
            failed(Owner, "no filter has that name any more"),
            Keeper;
        {#cuckoo_filter{ref = Ref} = Filter, Found} ->
            case decide(Found, cuckoo_filter_nif:revision(Ref), Path, Keeper) of
                {skip, Next} -> Next;
                save -> write(Filter, Owner, Keeper)
            end
    end.

-spec decide(tuple(), pos_integer(), binary(), keeper()) -> save | {skip, keeper()}.
decide({ok, own, Revision}, Revision, _, #keeper{is_misdated = false} = Keeper) ->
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
        %% Its header and its length were right, or nothing would have been allocated.
        error:{cuckoo_filter_fault, out_of_memory} -> true
    end.

-spec write(#cuckoo_filter{}, #owner{}, keeper()) -> keeper().
write(#cuckoo_filter{ref = Ref} = Filter, #owner{name = Name, path = Path} = Owner, Keeper) ->
    cuckoo_filter_expiry:date(Owner#owner.expiry, Filter),
    case cuckoo_filter_events:span(save, Name, fun() -> ?IN_TURN(save_sparing(Ref, Path)) end) of
        {ok, WasForeign} ->
            _ = WasForeign andalso ?LOG_WARNING(
                "cuckoo_filter ~0tp found that something else writes ~ts, and has moved that file to "
                "~ts.replaced. Give each VM a path of its own, and put a snapshot there only while its owner is stopped.",
                [Name, Path, Path]
            ),
            warn_of_mismatch(Owner, cuckoo_filter_shape:differences(Ref, Owner#owner.options)),
            Keeper#keeper{is_misdated = false};
        {error, Reason} ->
            failed(Owner, cuckoo_filter_errors:sentence(Reason)),
            Keeper
    end.

-spec failed(#owner{}, string()) -> ok.
failed(#owner{name = Name, path = Path}, Why) ->
    ?LOG_ERROR("cuckoo_filter ~0tp was not saved to ~ts: ~ts", [Name, Path, Why]).

-spec warn_of_mismatch(#owner{}, [cuckoo_filter:difference()]) -> ok.
warn_of_mismatch(#owner{name = Name, path = Path, on_mismatch = Action}, [_ | _] = Differences) when Action =/= keep ->
    ?LOG_WARNING(
        "cuckoo_filter ~0tp has saved a filter of other options to ~ts. ~ts. Since on_mismatch is ~s, the next "
        "start from that file will ~s: give the owner those options, or on_mismatch keep.",
        [Name, Path, cuckoo_filter_errors:differences(Differences), Action, map_get(Action, #{stop => "fail", discard => "discard it"})]
    );
warn_of_mismatch(_, _) ->
    ok.
