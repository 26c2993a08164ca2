%% The application. It is needed only for names, and starts by itself if a script has not started it.
-module(cuckoo_filter_app).

-behaviour(application).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([ensure_started/0]).
-export([start/2, stop/1]).

%% While the VM stops, the application controller answers no call. The caller would wait for ever, and so would the VM.
-spec ensure_started() -> ok | vm_is_stopping.
ensure_started() ->
    case init:get_status() of
        {stopping, _} ->
            vm_is_stopping;
        _ ->
            {ok, _} = application:ensure_all_started(cuckoo_filter),
            ok
    end.

-spec start(application:start_type(), []) -> {ok, pid()}.
start(_Type, []) ->
    {ok, _} = supervisor:start_link({local, cuckoo_filter_sup}, cuckoo_filter_sup, []).

-spec stop([]) -> ok.
stop(_State) ->
    ok.
