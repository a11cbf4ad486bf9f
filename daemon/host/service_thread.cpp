#include "daemon/host/service_thread.h"

#include <fcntl.h>
#include <sys/socket.h>

#include <algorithm>
#include <csignal>
#include <deque>
#include <list>
#include <map>
#include <thread>
#include <utility>
// Boost 1.74 uses std::exchange without including it, so these come second.
#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/read_until.hpp>
#include <boost/asio/signal_set.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/write.hpp>

#include "base/log.h"
#include "base/result.h"

namespace tenure {
namespace {

namespace asio = boost::asio;
using AsioError = boost::system::error_code;

void mask_daemon_signals(int how) {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int signal : {SIGTERM, SIGINT, SIGHUP}) sigaddset(&signals, signal);
  pthread_sigmask(how, &signals, nullptr);
}

}  // namespace

class ServiceThread::State {
 public:
  struct Acceptor {
    asio::posix::stream_descriptor socket;
    asio::steady_timer pause;
    std::function<void(FileDescriptor)> on_connection;
  };
  struct Service {
    std::string terminator;
    std::function<void(ClientId, std::string)> on_request;
    size_t clients = 0;
  };

  explicit State(std::function<void(int)> on_signal) : on_signal_(std::move(on_signal)) {
    await_signal();
    thread_ = std::thread([this] { run(); });
  }

  void post(std::function<void()> work) { asio::post(context_, std::move(work)); }

  void every(Duration period, std::function<void()> work) {
    repeat(timers_.emplace_back(context_), period, std::move(work));
  }

  void accept(const FileDescriptor& listener, std::function<void(FileDescriptor)> on_connection) {
    acceptors_.push_back({adopt(listener), asio::steady_timer(context_), std::move(on_connection)});
    acceptors_.back().socket.non_blocking(true);
    accept_next(acceptors_.back());
  }

  void answer(const FileDescriptor& listener, Service service) {
    Service& kept = services_.emplace_back(std::move(service));
    accept(listener, [this, &kept](FileDescriptor socket) { greet(kept, socket); });
  }

  void send(ClientId id, std::string text, bool last) {
    const auto found = clients_.find(id);
    if (found == clients_.end()) return;
    const std::shared_ptr<Client> client = found->second;
    if (!last && !client->unsent.empty()) return;
    client->unsent.push_back(std::move(text));
    client->finished = last;
    if (last) close_after(client, kRequestTime);
    if (client->unsent.size() == 1) write_next(client);
  }

  void stop() {
    if (!thread_.joinable()) return;
    post([this] { context_.stop(); });
    thread_.join();
  }

 private:
  struct Client {
    ClientId id;
    Service& service;
    asio::posix::stream_descriptor socket;
    asio::steady_timer deadline;
    std::string request;
    std::deque<std::string> unsent;
    bool finished = false;
  };

  void run() {
    mask_daemon_signals(SIG_UNBLOCK);
    context_.run();
    mask_daemon_signals(SIG_BLOCK);
    context_.restart();
    const auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds(2);
    const auto sending = [](const auto& entry) { return !entry.second->unsent.empty(); };
    context_.poll();
    while (std::ranges::any_of(clients_, sending) && context_.run_one_until(deadline) > 0) {
    }
  }

  asio::posix::stream_descriptor adopt(const FileDescriptor& socket) {
    asio::posix::stream_descriptor copy(context_);
    AsioError ignored;  // Every operation on it then fails.
    copy.assign(::fcntl(socket.get(), F_DUPFD_CLOEXEC, 0), ignored);
    return copy;
  }

  void await_signal() {
    signals_.async_wait([this](AsioError error, int signal) {
      if (error) return;
      on_signal_(signal);
      await_signal();
    });
  }

  void repeat(asio::steady_timer& timer, Duration period, std::function<void()> work) {
    timer.expires_after(period);
    timer.async_wait([this, &timer, period, work = std::move(work)](AsioError error) {
      if (error) return;
      work();
      repeat(timer, period, work);
    });
  }

  void accept_next(Acceptor& acceptor) {
    const auto again = [this, &acceptor](AsioError error) {
      if (!error) accept_next(acceptor);
    };
    FileDescriptor socket(
        ::accept4(acceptor.socket.native_handle(), nullptr, nullptr, SOCK_CLOEXEC));
    const int code = errno;
    if (socket)
      acceptor.on_connection(std::move(socket));
    else if (code != EAGAIN && code != ECONNABORTED && code != EINTR) {
      log_warning("{}", Status::from_errno(code, "cannot accept a connection").message());
      acceptor.pause.expires_after(std::chrono::seconds(1));
      return acceptor.pause.async_wait(again);
    }
    acceptor.socket.async_wait(asio::posix::stream_descriptor::wait_read, again);
  }

  void greet(Service& service, const FileDescriptor& socket) {
    if (service.clients == kMaxClientsPerListener) return;
    ++service.clients;
    const auto client = std::make_shared<Client>(
        Client{ClientId{next_client_++}, service, adopt(socket), asio::steady_timer(context_)});
    clients_[client->id] = client;
    close_after(client, kRequestTime);
    asio::async_read_until(client->socket, asio::dynamic_buffer(client->request, kMaxRequestSize),
                           service.terminator, [this, client](AsioError error, size_t size) {
                             if (error) return close(*client);
                             client->deadline.cancel();
                             client->service.on_request(client->id,
                                                        client->request.substr(0, size));
                           });
  }

  void write_next(const std::shared_ptr<Client>& client) {
    asio::async_write(client->socket, asio::buffer(client->unsent.front()),
                      [this, client](AsioError error, size_t /*size*/) {
                        client->unsent.pop_front();
                        if (!error && !client->unsent.empty()) return write_next(client);
                        if (error || client->finished) close(*client);
                      });
  }

  void close_after(const std::shared_ptr<Client>& client, Duration time) {
    client->deadline.expires_after(time);
    client->deadline.async_wait([this, client](AsioError error) {
      if (!error) close(*client);
    });
  }

  void close(Client& client) {
    AsioError ignored;
    client.socket.close(ignored);
    client.deadline.cancel();
    client.service.clients -= clients_.erase(client.id);
  }

  asio::io_context context_;
  asio::signal_set signals_{context_, SIGTERM, SIGINT, SIGHUP};
  std::function<void(int)> on_signal_;
  std::list<asio::steady_timer> timers_;
  std::list<Acceptor> acceptors_;
  std::list<Service> services_;
  std::map<ClientId, std::shared_ptr<Client>> clients_;
  uint64_t next_client_ = 0;
  std::thread thread_;
};

void ServiceThread::reserve_signals() {
  mask_daemon_signals(SIG_BLOCK);
  // A closed socket and a file size limit are to give errors, not to end the process.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
}

ServiceThread::ServiceThread(std::function<void(int)> on_signal)
    : state_(std::make_unique<State>(std::move(on_signal))) {}

ServiceThread::~ServiceThread() { stop(); }

void ServiceThread::post(std::function<void()> work) { state_->post(std::move(work)); }

void ServiceThread::every(Duration period, std::function<void()> work) {
  post([this, period, work = std::move(work)] { state_->every(period, work); });
}

void ServiceThread::accept(FileDescriptor listener,
                           std::function<void(FileDescriptor)> on_connection) {
  post([this, socket = std::make_shared<FileDescriptor>(std::move(listener)),
        handler = std::move(on_connection)] { state_->accept(*socket, handler); });
}

void ServiceThread::answer(FileDescriptor listener, std::string terminator,
                           std::function<void(ClientId, std::string)> on_request) {
  post([this, socket = std::make_shared<FileDescriptor>(std::move(listener)),
        service = State::Service{std::move(terminator), std::move(on_request)}] {
    state_->answer(*socket, service);
  });
}

void ServiceThread::send(ClientId client, std::string text) {
  post([this, client, text = std::move(text)]() mutable {
    state_->send(client, std::move(text), false);
  });
}

void ServiceThread::finish(ClientId client, std::string text) {
  post([this, client, text = std::move(text)]() mutable {
    state_->send(client, std::move(text), true);
  });
}

void ServiceThread::stop() { state_->stop(); }

}  // namespace tenure
