# Builds a filter from a list of SHA-1 hashes, serves it, and replaces it while it is in use.
#
#     mix run examples/large_list.exs LIST SNAPSHOT     builds a snapshot from a text file
#     mix run examples/large_list.exs                   shows every step with small lists

# From Elixir 1.15, mix hides the OTP applications that a project does not name.
for app <- [:crypto, :inets, :ssl],
    function_exported?(Mix, :ensure_application!, 1),
    do: apply(Mix, :ensure_application!, [app])

defmodule HashList do
  @moduledoc """
  A text file with one SHA-1 hash in each line, as 40 hex digits. A colon and a count may follow.
  """

  @chunk 64 * 1024
  @longest_line 1000

  @doc "Reads the file twice, because a compact filter must be given its size."
  @spec build!(Path.t(), Path.t()) :: :ok
  def build!(list, snapshot) do
    count = list |> batches!() |> Stream.map(&length/1) |> Enum.sum()
    filter = CuckooFilter.new(count, compact: true, unique: true, false_positive_rate: 1.0e-4)

    Enum.reduce(batches!(list), 0, fn batch, before ->
      CuckooFilter.add_many!(filter, batch)
      done = before + length(batch)

      if div(10 * done, count) > div(10 * before, count),
        do: IO.puts(:stderr, "#{done} of #{count} hashes")

      done
    end)

    File.mkdir_p!(Path.dirname(snapshot))
    CuckooFilter.save!(filter, snapshot)
  end

  @doc "A `:source`. It raises unless the server sends a whole list."
  @spec download!(CuckooFilter.t(), String.t()) :: :ok
  def download!(filter, url) do
    # The name is always the same, so a download that is killed leaves at most one file.
    file = Path.join(System.tmp_dir!(), "list-#{System.pid()}-#{:erlang.phash2(url)}.txt")
    File.rm(file)

    tls = if URI.parse(url).scheme == "https", do: :httpc.ssl_verify_host_options(true), else: []
    options = [ssl: tls, timeout: :timer.minutes(10)]

    try do
      case :httpc.request(:get, {url, []}, options, stream: String.to_charlist(file)) do
        {:ok, :saved_to_file} -> Enum.each(batches!(file), &CuckooFilter.add_many!(filter, &1))
        {:ok, {{_, status, _}, _, _}} -> raise "#{url} answered with status #{status}"
        {:error, reason} -> raise "#{url} could not be read: #{inspect(reason)}"
      end
    after
      File.rm(file)
    end
  end

  @doc """
  Streams lists of hashes, each as its 20 bytes. It raises at a line that is no hash, and if the
  file has none.
  """
  @spec batches!(Path.t()) :: Enumerable.t()
  def batches!(path) do
    path
    |> chunks!()
    |> Stream.concat(["\n", :end])
    |> Stream.transform({"", false}, fn
      :end, {_, has_any} = state ->
        if has_any, do: {[], state}, else: raise("#{path} has no hashes")

      chunk, {rest, has_any} ->
        {lines, [rest]} =
          (rest <> chunk) |> :binary.split(["\r", "\n"], [:global]) |> Enum.split(-1)

        if byte_size(rest) > @longest_line, do: refuse(path, rest)
        hashes = for line <- lines, line != "", hash <- parse!(line, path), do: hash
        {[hashes], {rest, has_any or hashes != []}}
    end)
  end

  @spec parse!(binary, Path.t()) :: [binary]
  defp parse!(line, path) do
    case line do
      <<digits::binary-40>> -> [decode(digits)]
      <<digits::binary-40, ":", _count::binary>> -> [decode(digits)]
    end
  rescue
    _ in [ArgumentError, CaseClauseError, FunctionClauseError] ->
      case String.trim(line) do
        "" -> []
        ^line -> refuse(path, line)
        trimmed -> parse!(trimmed, path)
      end
  end

  # This is several times as fast as `Base.decode16!/2`, but would also take a sign.
  @spec decode(binary) :: binary
  defp decode(<<first, _::binary>> = digits) when first not in [?+, ?-],
    do: <<String.to_integer(digits, 16)::160>>

  @spec refuse(Path.t(), binary) :: no_return
  defp refuse(path, line) do
    shown = inspect(line, binaries: :as_strings, printable_limit: 60)
    raise "#{path} has a line that is not a SHA-1 hash of 40 hex digits: #{shown}"
  end

  # The text as UTF-8, without its byte-order mark.
  @spec chunks!(Path.t()) :: Enumerable.t()
  defp chunks!(path) do
    open = fn ->
      file = File.open!(path, [:read, :raw])
      {encoding, mark} = :unicode.bom_to_encoding(with :eof <- IO.binread(file, 4), do: "")
      {:ok, _} = :file.position(file, mark)
      {file, encoding}
    end

    read = fn {file, encoding} = source ->
      case IO.binread(file, @chunk) do
        :eof -> {:halt, source}
        {:error, reason} -> raise File.Error, reason: reason, action: "read", path: path
        bytes when encoding in [:latin1, :utf8] -> {[bytes], source}
        bytes -> {[with({_, _, _} <- to_utf8(bytes, encoding), do: refuse(path, bytes))], source}
      end
    end

    Stream.resource(open, read, &File.close(elem(&1, 0)))
  end

  @spec to_utf8(binary, :unicode.encoding()) :: binary | tuple
  defp to_utf8(bytes, encoding), do: :unicode.characters_to_binary(bytes, encoding)
end

defmodule Tour do
  @moduledoc "Every step of the guide, with a web server on this machine."

  @spec run(Path.t()) :: :ok
  def run(folder) do
    [list, snapshot] = Enum.map(["list.txt", "breached.cuckoo"], &Path.join(folder, &1))

    File.write!(list, text(["password"]))
    HashList.build!(list, snapshot)
    {:ok, owner} = CuckooFilter.start_link(name: :breached, load: snapshot, refresh_interval: 50)
    show("from the file", :breached)

    File.write!(list, text(["password", "letmein"]))
    HashList.build!(list, snapshot)
    await(fn -> breached?(:breached, "letmein") end)
    show("after a new file", :breached)
    GenServer.stop(owner)

    {:ok, _} = Application.ensure_all_started(:inets)
    {:ok, _} = Application.ensure_all_started(:ssl)
    {:ok, server} = :gen_tcp.listen(0, [:binary, ip: :loopback, active: false])
    {:ok, port} = :inet.port(server)
    source = {HashList, :download!, ["http://127.0.0.1:#{port}/list.txt"]}
    {:ok, _} = CuckooFilter.start_link(name: :fetched, capacity: 100, source: source, wait: false)
    show("before the download", :fetched)

    answer(server, "200 OK", text(["letmein"]))
    await(fn -> CuckooFilter.ready?(:fetched) end)
    show("after it", :fetched)

    for {status, body} <- [{"404 Not Found", ""}, {"200 OK", "<h1>Sign in</h1>"}, {"200 OK", ""}] do
      refresh = Task.async(fn -> CuckooFilter.refresh(:fetched) end)
      answer(server, status, body)
      {:error, {:source_failed, {:error, %RuntimeError{}, _}}} = Task.await(refresh)
    end

    show("after three error pages", :fetched)
  end

  @spec breached?(atom, String.t()) :: boolean
  defp breached?(name, password), do: CuckooFilter.contains?(name, :crypto.hash(:sha, password))

  @spec text([String.t()]) :: String.t()
  defp text(passwords),
    do: Enum.map_join(passwords, &"#{Base.encode16(:crypto.hash(:sha, &1))}:7\r\n")

  @spec show(String.t(), atom) :: :ok
  defp show(step, name) do
    found = Enum.filter(["password", "letmein"], &breached?(name, &1))
    IO.puts("#{step}: ready #{CuckooFilter.ready?(name)}, breached #{inspect(found)}")
  end

  @spec answer(:gen_tcp.socket(), String.t(), String.t()) :: :ok
  defp answer(server, status, body) do
    {:ok, socket} = :gen_tcp.accept(server)
    {:ok, _request} = :gen_tcp.recv(socket, 0)
    head = "HTTP/1.1 #{status}\r\nconnection: close\r\ncontent-length: #{byte_size(body)}\r\n\r\n"
    :ok = :gen_tcp.send(socket, [head, body])
    :gen_tcp.close(socket)
  end

  @spec await(function) :: true
  defp await(condition), do: condition.() or (Process.sleep(10) && await(condition))
end

case System.argv() do
  [list, snapshot] ->
    HashList.build!(list, snapshot)

  [] ->
    folder = Path.join(System.tmp_dir!(), "large-list-#{System.pid()}")
    File.mkdir_p!(folder)
    Tour.run(folder)
    File.rm_rf!(folder)

  _ ->
    IO.puts(:stderr, "Give the list and the snapshot to write, or no argument for a tour.")
    System.halt(2)
end
