-include("cuckoo_filter.hrl").

%% The Elixir struct around a filter.
-define(ELIXIR(Filter), #{'__struct__' := 'Elixir.CuckooFilter', filter := Filter}).

%% Names are kept in `persistent_term'. The first few atoms share one small map, which is quicker to read. Any
%% other name has a key of its own.
-define(QUICK_KEY, cuckoo_filter_names).
-define(NAME_KEY(Name), {cuckoo_filter, Name}).
-define(LOOKUP(Name),
    case is_atom(Name) andalso persistent_term:get(?QUICK_KEY, #{}) of
        #{Name := Entry__} -> Entry__;
        _ -> persistent_term:get(?NAME_KEY(Name), undefined)
    end
).

%% What a name stands for, instead of a filter, while that filter is being rebuilt.
-record(rebuild, {
    old :: #cuckoo_filter{},
    %% The new filter's record, as it will be once it has the name.
    new :: #cuckoo_filter{},
    builder :: pid(),
    %% At `?OUTCOME' is one of the six values below. It changes once, and that decides which filter
    %% keeps the name. At `?COPIED' is 1 once `new' has what it must keep of `old'.
    state :: atomics:atomics_ref()
}).
-define(OUTCOME, 1).
-define(COPIED, 2).

-define(RUNNING, 0).
-define(FINISHED, 1).
-define(ABANDONED, 2).
-define(NO_ROOM, 3).
-define(INCOMPATIBLE, 4).
-define(CLEARED, 5).

%% The note that an owner leaves on its name. One that has crashed is still `running'.
-record(ownership, {
    state :: running | stopped,
    pid :: pid(),
    %% A digest of the owner's options, by which a restarted owner recognises its own note.
    id :: non_neg_integer(),
    timing :: cuckoo_filter_nif:timing(),
    has_path :: boolean(),
    %% What a refresh goes by.
    source :: cuckoo_filter:source() | load | undefined
}).

%% A native call on a whole filter, which waits for its turn.
-define(IN_TURN(Call), cuckoo_filter_wait:in_turn(fun() -> cuckoo_filter_nif:Call end)).

-define(IS_ADD(Call), (Call =:= add orelse Call =:= add_new orelse Call =:= force)).

-define(MAX_U64, 16#ffffffffffffffff).

%% A NIF must not inspect a larger binary on a normal scheduler. If the binary starts in the middle of a byte,
%% the VM first copies all of it.
-define(IS_LARGE(Term), (is_binary(Term) andalso byte_size(Term) > 262144)).

%% Inside the library, both Erlang and Rust raise their errors in this form, which is called a fault.
-define(FAULT(Fault), erlang:error({cuckoo_filter_fault, Fault})).

%% Turns a fault into the exception that callers see. This is a macro so that the stack trace starts with the
%% public function and its arguments.
-define(CHECKED(Args, Expression),
    try
        Expression
    catch
        error:{cuckoo_filter_fault, Fault__} ->
            erlang:error(cuckoo_filter_errors:reason(Fault__), Args, [
                {error_info, #{module => cuckoo_filter_errors, cause => Fault__}}
            ])
    end
).

%% Logs a line about a filter, with `logger.hrl'. Elixir's logger takes the 0 in `~0tp' for a line length. So it is
%% left only the name to format, with a length that no name reaches.
-define(LINE_START, "cuckoo_filter ~65535tp").
-define(LOG_ABOUT(Level, Name, Format, Args), ?LOG(Level, ?LINE_START " ~ts", [Name, io_lib:format(Format, Args)])).

%% Documentation attributes exist from OTP 27.
-if(?OTP_RELEASE >= 27).
-define(MODULEDOC(Text), -moduledoc(Text)).
-define(DOC(Text), -doc(Text)).
-else.
-define(MODULEDOC(Text), -compile([])).
-define(DOC(Text), -compile([])).
-endif.
