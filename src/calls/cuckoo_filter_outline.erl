%% Keeps what is large or secret out of logs and crash reports: a seed, a member's log, or a whole HTTP response.
-module(cuckoo_filter_outline).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([term/1, guard/1, hide_seed/1, seed/1]).

-define(DEPTH, 4).
-define(WIDTH, 6).

%% Keeps atoms, pids, small numbers and the first levels of tuples. Anything else becomes the name of its kind.
-spec term(term()) -> term().
term(Term) ->
    term(Term, ?DEPTH).

-spec term(term(), non_neg_integer()) -> term().
term(Term, _) when is_atom(Term); is_pid(Term); Term =:= []; is_integer(Term), abs(Term) < 1000 -> Term;
term(Tuple, Depth) when tuple_size(Tuple) =< ?WIDTH, Depth > 0 ->
    list_to_tuple([term(Part, Depth - 1) || Part <- tuple_to_list(Tuple)]);
term(#{'__struct__' := Module}, _) when is_atom(Module) -> Module;
term(Term, _) when is_tuple(Term) -> a_tuple;
term(Term, _) when is_map(Term) -> a_map;
term(Term, _) when is_list(Term) -> a_list;
term(Term, _) when is_bitstring(Term) -> a_binary;
term(Term, _) when is_number(Term) -> a_number;
term(_, _) ->
    a_term.

%% Runs `Fun'. If that fails, the error has only an outline of its reason, and no arguments in its stack.
-spec guard(fun(() -> Result)) -> Result.
guard(Fun) ->
    try
        Fun()
    catch
        error:Reason:Stack -> erlang:raise(error, term(Reason), lists:map(fun without_arguments/1, Stack))
    end.

-spec without_arguments(tuple()) -> tuple().
without_arguments({Module, Function, Args, Location}) when is_list(Args) ->
    {Module, Function, length(Args), lists:keydelete(error_info, 1, Location)};
without_arguments(Frame) ->
    Frame.

%% Takes any term that a caller has given as options.
-spec hide_seed(Options) -> Options.
hide_seed(#{seed := Seed} = Options) -> Options#{seed := hidden(Seed)};
hide_seed([{seed, Seed} | Options]) -> [{seed, hidden(Seed)} | hide_seed(Options)];
hide_seed([Option | Options]) -> [Option | hide_seed(Options)];
hide_seed(Other) -> Other.

%% A fun does not show what it holds. One of this module's own would stop working when the module is upgraded, and a
%% supervisor keeps its children's arguments for longer than that.
-spec hidden(term()) -> term().
hidden({hidden, _} = Hidden) ->
    Hidden;
hidden(Atom) when is_atom(Atom) ->
    Atom;
hidden(Seed) ->
    Line = erl_anno:new(0),
    Expression = {'fun', Line, {clauses, [{clause, Line, [], [], [{var, Line, 'Seed'}]}]}},
    {value, Fun, _} = erl_eval:expr(Expression, erl_eval:add_binding('Seed', Seed, erl_eval:new_bindings())),
    {hidden, Fun}.

%% The seed that an option's value stands for.
-spec seed(term()) -> term().
seed({hidden, Fun}) when is_function(Fun, 0) -> Fun();
seed(Seed) -> Seed.
