%% A second filter that a source is filling, beside the one in use. Writes that arrive meanwhile go into both.
-module(cuckoo_filter_mirror).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([new/2, write/3, blind/2, is_void/1, finish/2]).

-export_type([mirror/0]).

-record(mirror, {
    target :: #cuckoo_filter{},
    %% What was deleted since the source was called, and not added again. The source may have read it before.
    deleted = #{} :: #{cuckoo_filter:hash() => []},
    %% The blind deletes since then, which the fill undoes if the source has read their rows.
    blind = [] :: [#write{}],
    %% How many elements the target is to replace.
    had :: non_neg_integer(),
    %% A clear has made the filter in use right again, and the target useless.
    is_void = false :: boolean()
}).

-opaque mirror() :: #mirror{}.

%% A fresh filter is its own target.
-spec new(Target :: #cuckoo_filter{}, InUse :: #cuckoo_filter{}) -> mirror().
new(#cuckoo_filter{ref = Ref} = Target, #cuckoo_filter{ref = Ref}) -> #mirror{target = Target, had = 0};
new(Target, #cuckoo_filter{ref = InUse}) -> #mirror{target = Target, had = cuckoo_filter_nif:size(InUse)}.

%% Repeats a write that the filter in use has got.
-spec write(#write{}, integer(), mirror()) -> mirror().
write(#write{kind = add, hashes = Hashes} = Write, Now, #mirror{deleted = Deleted} = Mirror) ->
    _ = cuckoo_filter_hashes:add(Mirror#mirror.target, Write, Now),
    Mirror#mirror{deleted = maps:without(cuckoo_filter_hashes:unpack(Hashes), Deleted)};
write(#write{kind = delete, hashes = Hashes}, _, #mirror{deleted = Deleted} = Mirror) ->
    Mirror#mirror{deleted = maps:merge(Deleted, maps:from_keys(cuckoo_filter_hashes:unpack(Hashes), []))};
write(#write{kind = clear}, _, Mirror) ->
    Mirror#mirror{is_void = true};
write(#write{kind = refresh}, _, Mirror) ->
    Mirror.

-spec blind(#write{}, mirror()) -> mirror().
blind(Write, #mirror{blind = Blind} = Mirror) ->
    Mirror#mirror{blind = [Write | Blind]}.

-spec is_void(mirror()) -> boolean().
is_void(#mirror{is_void = IsVoid}) ->
    IsVoid.

%% If the fill has worked, this returns the finished filter, and what to report.
-spec finish(cuckoo_filter_fill:outcome(), mirror()) ->
    {ok, #cuckoo_filter{}, [cuckoo_filter_message:report()]} | {error, term()}.
finish(Outcome, #mirror{target = Target, deleted = Deleted, blind = Blind, had = Had}) ->
    case cuckoo_filter_fill:verdict(Outcome, Target, Had) of
        {error, _} = Error ->
            Error;
        {ok, Warnings} ->
            _ = cuckoo_filter_batch:of_hashes(delete, Target, maps:keys(Deleted)),
            Kept = cuckoo_filter_batch:of_hashes(contains, Target, [
                Hash
             || #write{hashes = Hashes} <- Blind, <<Hash:64>> <= Hashes
            ]),
            {ok, Target, [{fill, Warning} || Warning <- Warnings] ++ [deletes_undone || lists:member(true, Kept)]}
    end.
