%% An owner under a supervisor, and a source that a test steers.
-module(supervised).

-export([start/1, init/1, owner/1, kill/1, stop/1, source/0, called/0, in_source/2, return/2, fill/1, next_line/1]).

start(Options) ->
    case supervisor:start_link(?MODULE, Options) of
        {error, {shutdown, {failed_to_start_child, _, Reason}}} -> {error, Reason};
        Started -> Started
    end.

init(Options) ->
    {ok, {#{intensity => 1000}, [cuckoo_filter:child_spec(Options)]}}.

owner(Supervisor) ->
    element(2, hd(supervisor:which_children(Supervisor))).

%% Returns when the owner runs again.
kill(Supervisor) ->
    Owner = owner(Supervisor),
    exit(Owner, kill),
    test_support:eventually(fun() -> not lists:member(owner(Supervisor), [Owner, restarting]) end).

stop(Supervisor) ->
    gen_server:stop(Supervisor).

%% Each call of it waits for `in_source/2' and `return/2'.
source() ->
    Test = self(),
    Obey = fun Obey(Filter) ->
        receive
            {do, Fun} ->
                Test ! {done, Fun(Filter)},
                Obey(Filter);
            {return, Result} ->
                Result()
        end
    end,
    fun(Filter) ->
        Test ! {called, self()},
        Obey(Filter)
    end.

called() ->
    receive
        {called, Call} -> Call
    end.

in_source(Call, Fun) ->
    Call ! {do, Fun},
    receive
        {done, Result} -> Result
    end.

return(Call, Result) ->
    Call ! {return, Result}.

%% Lets the next call of the source add these keys and succeed.
fill(Keys) ->
    Call = called(),
    ok = in_source(Call, fun(Filter) -> cuckoo_filter:add_many(Filter, Keys) end),
    return(Call, fun() -> ok end).

%% Waits for a log line that has these words. Call it inside `test_support:logged/1'.
next_line(Words) ->
    receive
        {logged, Text} ->
            case string:find(Text, Words) of
                nomatch -> next_line(Words);
                _ -> Text
            end
    end.
